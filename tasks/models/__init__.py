"""One adapter for each model kind."""
