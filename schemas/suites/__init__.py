"""The gate: Great Expectations suites that every delivery passes before it reaches the warehouse."""

from prefect_reliability.schemas.suites.validate import gate as gate
