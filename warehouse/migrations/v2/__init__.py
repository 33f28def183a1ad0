"""Format 2."""
