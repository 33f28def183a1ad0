"""What will fail and cost: forecasts, reserves, spares and their scores."""
