"""The names of a project's Prefect events."""

RESOURCE_PREFIX = "prefect-reliability."
ARRIVED = "prefect-reliability.data.arrived"
REFUSED = "prefect-reliability.source.refused"
PUBLISHED = "prefect-reliability.run.published"
ALERT = "prefect-reliability.alert.raised"
