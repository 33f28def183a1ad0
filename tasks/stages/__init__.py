"""The plain functions behind the tasks. None imports Prefect."""
