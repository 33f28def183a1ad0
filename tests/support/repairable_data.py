"""The real repairable-system data as the estimators take it, and a way to read a row of a result."""

import polars as pl

KITCHENER_SOURCES = """
[sources.mains]
kind = "units"
path = '{folder}/kitchener_mains.csv'
columns = {{ unit_id = "WATMAINID", in_service_date = "INSTALLATION_DATE" }}
[sources.breaks]
kind = "maintenance"
path = '{folder}/kitchener_breaks.csv'
columns = {{ event_id = "WATBREAKINCIDENTID", unit_id = "ASSETID", date = "INCIDENT_DATE", action = "STATUS" }}
actions = {{ failure = ["REPAIR COMPLETED"], ignore = ["CANCELLED"] }}
max_rejected = 0.4
"""


def row(table, **match):
    """The one row with these values, as a dict."""
    [found] = table.filter(pl.col(name).eq_missing(value) for name, value in match.items()).to_dicts()
    return found


def ends(found):
    return found["lower"], found["upper"]


def auto(printed):
    """Somboonsavatdee and Sen, table IV."""
    events = pl.read_csv(printed / "auto_claims.csv").rename({"vehicle": "unit_id", "miles": "age"})
    return events, pl.read_csv(printed / "auto_vehicles.csv").rename({"vehicle": "unit_id", "miles": "end"})


def event_log(path):
    """A file of unit, age and kind of row, in which `End` closes each unit."""
    rows = pl.read_csv(path, new_columns=["unit_id", "age", "kind"])
    return rows.filter(~pl.col("kind").is_in(["Start", "End"])), rows.filter(kind="End").rename(
        {"age": "end"}
    )


def one_system(ages, end=None, modes=None):
    """Watched to `end`, or else to the last failure."""
    events = pl.DataFrame({"age": ages, "mode": modes}).with_columns(unit_id=1)
    return events, pl.DataFrame({"unit_id": [1], "end": [max(ages) if end is None else end]})
