"""A model's calendar, cohort, age and group effects, fitted on top of whatever its fits expect."""
