"""Departures from a model in which age explains everything: calendar, cohort, age curve and group."""
