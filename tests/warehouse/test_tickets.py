"""Second tickets for one breakdown, and the limit on groups."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from group_data import group_data, groups

from prefect_reliability.schemas.errors import ConfigError, InputError

START, AS_OF = date(2020, 1, 1), date(2024, 1, 1)
SOURCES = '[sources.units]\nkind = "units"\n[sources.log]\nkind = "maintenance"\n[models.m]\n'
UNITS = "unit_id,in_service_date,quantity\na,2020-01-01,1\nb,2020-01-01,1\nlot,2020-01-01,50"
LOG = """unit_id,date,component,mode,cost
    a,2020-01-11,pump,,100
    a,2020-01-13,pump,leak,20
    a,2020-01-16,pump,noise,
    a,2020-01-12,fan,noise,7
    a,2020-01-20,pump,leak,
    b,2020-01-11,pump,leak,5
    lot,2020-01-11,pump,leak,1
    lot,2020-01-11,pump,leak,2
    """


def test_tickets_of_one_unit_and_part_are_one_failure_whose_costs_add():
    data = group_data(
        SOURCES + 'kind = "competing_risks"\nmerge_within_days = 3', AS_OF, units=UNITS, log=LOG
    )
    assert data.events.select("unit_id", "age:days", "component", "mode", "cost").rows() == [
        ("a", 10, "pump", "leak", 120),
        ("a", 11, "fan", "noise", 7),
        ("a", 19, "pump", "leak", None),
        ("b", 10, "pump", "leak", 5),
        ("lot", 10, "pump", "leak", 1),
        ("lot", 10, "pump", "leak", 2),
    ]
    assert data.counts == {"failures_merged": 2}


def test_the_next_life_starts_at_the_first_ticket():
    model = 'kind = "life"\nmerge_within_days = 3\nwhere = { component = "pump", unit_id = "a" }'
    data = group_data(SOURCES + model, AS_OF, units=UNITS, log=LOG)
    assert data.windows.filter("failed")["end:days"].to_list() == [10, 9]


def test_merging_needs_days():
    text = '[sources.log]\nkind = "maintenance"\nmeters = { km = "km" }\n[models.m]\nkind = "life"\nscale = "km"\n'
    with pytest.raises(ConfigError, match="merge_within_days needs dates"):
        group_data(text + "merge_within_days = 1", log="unit_id,km\na,5")


def fleet(rng, plant, gaps, second=0.0, lag=1, period=1):
    """A hundred units whose failures are `gaps` apart. A share of those has a second ticket `lag` days later."""
    days = np.ceil(np.cumsum(gaps, axis=1) / period).astype(int) * period
    rows = [(f"{plant}{unit}", day) for unit, own in enumerate(days) for day in own if day < 1400]
    rows += [(unit, day + lag) for unit, day in rows if rng.random() < second]
    units = pl.DataFrame(
        {"unit_id": [f"{plant}{n}" for n in range(100)], "in_service_date": START, "plant": plant}
    )
    return units, pl.DataFrame([{"unit_id": unit, "date": START + timedelta(int(day))} for unit, day in rows])


def advice(kind, *fleets):
    units, log = map(pl.concat, zip(*fleets, strict=True))
    found = groups(SOURCES + f'kind = "{kind}"\ngroup_by = ["plant"]', AS_OF, units=units, log=log)
    return {data.group: " ".join(text for text in data.warnings if "merge_within" in text) for data in found}


def test_an_excess_of_close_failures_names_the_setting_and_chance_does_not():
    rng = np.random.default_rng(0)
    frail = rng.gamma(0.5, 2, (100, 1))
    said = advice(
        "competing_risks",
        fleet(rng, "busy", rng.exponential(20, (100, 120))),
        fleet(rng, "frail", rng.exponential(100, (100, 200)) / frail),
        fleet(rng, "same day", rng.exponential(300, (100, 20)), 0.05, lag=0),
        fleet(rng, "third day", rng.exponential(300, (100, 20)), 0.05, lag=3),
    )
    assert not said["busy"] and not said["frail"]
    assert "merge_within_days = 0`" in said["same day"] and "merge_within_days = 3`" in said["third day"]


def test_infant_mortality_and_weekly_dates_are_not_second_tickets():
    rng = np.random.default_rng(0)
    said = advice(
        "life",
        fleet(rng, "infant", 200 * rng.weibull(0.6, (100, 40))),
        fleet(rng, "doubled", 400 * rng.weibull(3, (100, 10)), 0.02),
    )
    assert not said["infant"] and "merge_within_days = 1`" in said["doubled"]
    assert advice("competing_risks", fleet(rng, "w", rng.exponential(40, (100, 60)), period=7)) == {"w": ""}


@pytest.mark.parametrize("column", ["serial", "order"])
def test_a_column_with_a_value_for_every_row_cannot_be_grouped_by(column):
    ids = pl.int_range(10_001, eager=True).cast(pl.String)
    units = pl.DataFrame({"unit_id": ids, "in_service_date": START, "serial": ids})
    log = pl.DataFrame({"unit_id": "1", "date": AS_OF, "order": ids})
    with pytest.raises(InputError, match=rf"models\.m\.group_by: '{column}' would make 10,001 groups"):
        groups(SOURCES + f'kind = "life"\ngroup_by = ["{column}"]', AS_OF, units=units, log=log)
