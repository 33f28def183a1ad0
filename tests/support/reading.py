"""Reading a few lines of text as a source."""

import tempfile
from pathlib import Path

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.suites import gate
from prefect_reliability.sources import read_file


def read(content, kind="warranty", *, gated=False, **settings):
    source = SourceConfig(kind=kind, **settings)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "claims.csv")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        delivery = read_file(path, source)
    return gate(delivery, source)[0] if gated else delivery


def problems(delivery):
    return dict(delivery.rows.drop_nulls("problem").select("row", "problem").rows())
