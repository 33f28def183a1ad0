"""What every model family shares."""
