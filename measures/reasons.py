"""Why a measure is null, or is to be read with care."""

UNDATED = (
    "The records cannot be placed on the calendar. Map the events' `date` and the units' `in_service_date`."
)
NO_SERVICE = "No unit was in service and observed."
NO_DOWNTIME = "No downtime is recorded. Map `columns.downtime_hours` or `columns.restored_date`."
NO_COST = "No cost is recorded. Map `columns.cost`."
NO_PLANNED_WORK = "No planned work is recorded. Add rows whose action is `preventive` or `inspection`."
BATCHES = "Some rows stand for several units, so a repeat repair cannot be told from another unit's failure."
NO_FAILURE = "There was no failure in this period."
NO_FAILURE_MTBF = "There was no failure in this period, so only a lower bound can be given."
NO_WORK = "There was no failure and no planned work in this period."
NO_REPAIR = "No failure in this period has a completed outage with a recorded length."
ALL_HOURS_UP = "No downtime is recorded, so every hour in service counts as up."
NONE_COSTED = "No failure of this period has a recorded cost."
SOME_UNCOSTED = "Some failures have no recorded cost, so the total may be too low."
NONE_TIMED = "No failure of this period has a recorded downtime."
SOME_UNTIMED = "Some failures have no recorded downtime, and are counted as having none."
OPEN_OUTAGE = "It includes an outage that is still open."
OPEN_REPAIR = "Outages that are still open are left out, so the MTTR may rise when they end."
LATE_REPORTS = "Some failures of this period have yet to be reported."
NO_COHORT = "No unit has been observed from new for a whole month, with time for its claims to be reported."
UNKNOWN_COVER = (
    "Units whose meter was never read count as covered until their limit in days, so rates may be too low."
)
