"""When a project runs: its cron schedule, and its time zone."""

import os
import re
import time
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from croniter import CroniterError, croniter

from prefect_reliability.schemas.errors import ConfigError

# Prefect holds a copy of croniter from before the nearest weekday (15W), and refuses random and hashed fields.
_NOT_IN_PREFECT = re.compile(r"\dW|\bW\d|\bLW|(^|\s)[RH](\s|$)", re.IGNORECASE)


def is_cron(schedule: str) -> bool:
    """Whether Prefect takes it, and it ever fires."""
    if _NOT_IN_PREFECT.search(schedule) or not croniter.is_valid(schedule):
        return False
    try:
        croniter(schedule, datetime(2000, 1, 1)).get_next()
    except CroniterError:
        return False
    return True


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
