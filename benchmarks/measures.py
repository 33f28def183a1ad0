"""The measures of a large fleet, as a multiple of DuckDB's bare load of its CSV files.

The fleet is that of `first_run.py`. The time is the measures' own stage, which reads the model's data as a run has it.
"""

import argparse

from claims_files import AS_OF, project
from first_run import bare_load
from timing import fastest

from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.pipeline.measure import measure
from prefect_reliability.schemas.config import load_config


def main(units, keep):
    with project(units, keep, '[kpis.claims]\nmodel = "claims"') as (folder, _):
        bare = min(bare_load(folder) for _ in range(2)).seconds
        config = load_config(folder / "reliability.toml")
        ingest_sources(config)
        [data] = read_model(config, "claims", AS_OF)[0]
        seconds, output = fastest(
            lambda: measure(config, [FittedGroup(data=data, fit=None, status="skipped")])
        )
    if output.failures:
        raise SystemExit("\n".join(output.failures))
    print(", ".join(f"{name} {table.height:,} rows" for name, table in output.tables.items()))
    print(
        f"The measures of {data.events.height:,} claims take {seconds:.1f} s, and the bare load {bare:.1f} s: "
        f"{seconds / bare:.2f} (target: at most 2)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=1_000_000)
    parser.add_argument("--keep", metavar="FOLDER", help="keep the generated files there, and reuse them")
    main(**vars(parser.parse_args()))
