"""Decisions from fits: policies, schedule, spares, forecasts and alerts."""
