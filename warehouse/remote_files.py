"""The digest of each file in a bucket, by its URL and its version there."""

from prefect_reliability.warehouse.sql import Connection


def digests(db: Connection) -> dict[tuple[str, str], str]:
    return {
        (url, version): digest
        for url, version, digest in db.execute("SELECT url, version, sha256 FROM remote_files").fetchall()
    }


def record(db: Connection, learned: dict[tuple[str, str], str]) -> None:
    urls, versions = map(list, zip(*learned, strict=True))
    db.execute("DELETE FROM remote_files WHERE url IN (SELECT unnest(?))", [urls])
    db.execute(
        "INSERT INTO remote_files SELECT unnest(?), unnest(?), unnest(?)",
        [urls, versions, list(learned.values())],
    )
