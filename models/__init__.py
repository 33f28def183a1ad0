"""One adapter for each kind of model, and the state of the fleet that decisions read."""
