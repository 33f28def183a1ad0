"""The demo's configs and data."""
