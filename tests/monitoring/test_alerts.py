"""Which alerts are new, and which come first."""

from prefect_reliability.monitoring.alerts import gravest_first, new_alerts
from prefect_reliability.schemas.alerts import Alert, alert_table

SURGE = Alert("claims", "rate_surge", "watch: month 2024-09", "The fleet had 40 failures.")


def test_an_alert_is_new_when_its_subject_changes_and_not_its_wording():
    reworded, other = SURGE._replace(reason="Other words."), SURGE._replace(subject="watch: month 2024-12")
    fresh = new_alerts(alert_table([reworded, other]), alert_table([SURGE]))
    assert fresh.equals(alert_table([other]))


def test_an_alert_of_a_publication_with_no_subjects_is_not_raised_again():
    before, stale = alert_table([SURGE]).drop("subject"), SURGE._replace(alert="stale_stream")
    assert new_alerts(alert_table([SURGE, stale]), before)["alert"].to_list() == ["stale_stream"]


def test_alarms_come_before_missing_figures():
    kinds = ["no_spares", "cohort_high", "stale_stream"]
    assert (
        gravest_first(alert_table(SURGE._replace(alert=kind) for kind in kinds))["alert"].to_list()
        == kinds[::-1]
    )
