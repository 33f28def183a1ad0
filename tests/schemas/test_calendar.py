"""`nightly` and the time zone."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from prefect.client.schemas.schedules import CronSchedule

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.calendar import is_cron
from prefect_reliability.schemas.errors import ConfigError

FORMS = [
    "1",
    "7",
    "0",
    "12",
    "60",
    "1-5",
    "5-1",
    "5-5",
    "*/2",
    "*/0",
    "*/70",
    "1,3",
    "1-3,7",
    "1/2",
    "L",
    "?",
]
FIELDS = st.sampled_from([*"*" * 12, *FORMS, "JAN", "MON", "1#2"])


@settings(max_examples=300)
@given(st.lists(FIELDS, min_size=5, max_size=5).map(" ".join))
@example("0 2 * * 5L")
@example("0 2 LW * *")
@example("0 2 * * SAT-SUN")
@example("0 2 * * L5")
@example("0 2 31 JAN-FEB *")
@example("@daily")
def test_the_config_takes_the_schedules_that_prefect_takes(schedule):
    try:
        taken = bool(CronSchedule(cron=schedule))
    except ValueError:
        taken = False
    assert is_cron(schedule) == taken


@pytest.fixture
def zone_under(monkeypatch, tmp_path):
    def zone(setting):
        monkeypatch.setenv("TZ", setting)
        return Config(file=tmp_path / "reliability.toml").zone

    yield zone
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize(
    ("setting", "hours"),
    [
        ("JST-9", [9, 9]),
        ("IST-5:30", [5.5, 5.5]),
        ("EST5EDT,M3.2.0,M11.1.0", [-5, -4]),
        (":Asia/Tokyo", [9, 9]),
    ],
)
def test_the_machine_s_zone_may_be_a_rule(zone_under, setting, hours):
    zone, year = ZoneInfo(zone_under(setting)), datetime.now().year + 1
    assert [zone.utcoffset(datetime(year, month, 15)).total_seconds() / 3600 for month in (1, 7)] == hours


@pytest.mark.parametrize("setting", ["Europe/Berln", "XYZ-1:23"])
def test_a_zone_with_no_name_is_told(zone_under, setting):
    with pytest.raises(ConfigError, match="Set `timezone`"):
        zone_under(setting)
