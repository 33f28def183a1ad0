"""When a project runs: its cron schedule, and its time zone."""

import os
import re
import time
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from prefect_reliability.schemas.errors import ConfigError

_PLAIN_FIELD = r"(\*(/\d+)?|\d+(-\d+)?(,\d+(-\d+)?)*)"


def is_cron(schedule: str) -> bool:
    """Whether Prefect takes it, and it ever fires."""
    if re.fullmatch(rf"{_PLAIN_FIELD}( {_PLAIN_FIELD}){{4}}", schedule) and _fires(schedule):
        return True
    # Parsers of cron differ on all but its plainest forms, and Prefect takes seconds to import.
    from prefect.client.schemas.schedules import CronSchedule

    try:
        CronSchedule(cron=schedule)
    except ValueError:
        return False
    fields = schedule.split()
    # A weekday fires whatever the day of the month, but 31 February alone never does.
    dated = len(fields) >= 5 and fields[4] in "*?" and re.fullmatch(r"(29|30|31)(,3[01])*", fields[2])
    return not dated or not _fires(f"0 0 1 {fields[3]} *") or _fires(f"0 0 {fields[2]} {fields[3]} *")


def _fires(schedule: str) -> bool:
    try:
        return next(CronSim(schedule, datetime(2000, 1, 1)), None) is not None
    except CronSimError:
        return False


def zone_exists(zone: str) -> bool:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        return False
    return True


def machine_zone() -> str:
    """The name of this machine's time zone. Raises `ConfigError` where no named zone keeps its time."""
    setting = os.environ.get("TZ", "").lstrip(":")
    place = os.path.realpath(setting or "/etc/localtime") if os.path.isabs(setting or "/") else setting
    if zone_exists(name := place.rpartition("zoneinfo/")[2]):
        return name
    # The C library takes a rule such as JST-9, or a file, and falls back to UTC in silence for anything else.
    understood = not setting or os.path.isfile(setting) or re.match(r"(<.+>|[A-Za-z]{3,})[-+]?\d", setting)
    if understood and (alike := _zone_that_keeps_local_time(setting)):
        return alike
    raise ConfigError(
        f"This machine's time zone{f', TZ={setting},' if setting else ''} has no name that Prefect knows. "
        'Set `timezone` in the config to a name such as "Europe/Berlin".'
    )


@cache
def _zone_that_keeps_local_time(_setting: str) -> str | None:
    """A zone with the machine's offsets throughout the next year. Fixed ones come first, then those of its initials."""
    if hasattr(time, "tzset"):
        time.tzset()
    now = datetime.now(UTC)
    days = [(now + timedelta(days=day)).astimezone() for day in range(366)]
    alike = [
        name
        for name in sorted(available_timezones() - {"localtime", "Factory"})
        if all(day.astimezone(ZoneInfo(name)).utcoffset() == day.utcoffset() for day in days)
    ]
    return min(
        alike,
        key=lambda name: (
            name != "UTC",
            not name.startswith("Etc/GMT"),
            now.astimezone(ZoneInfo(name)).tzname() != days[0].tzname(),
        ),
        default=None,
    )
