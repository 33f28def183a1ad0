"""Forecasts: what a fleet expects under each draw of the parameters, and the spread of what may happen."""
