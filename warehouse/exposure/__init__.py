"""Turns units and events into each model's observation windows: rows, selection, clock, parts, windows, groups."""
