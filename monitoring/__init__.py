"""What a person should look at: early warning, stale streams, large moves and alerts."""
