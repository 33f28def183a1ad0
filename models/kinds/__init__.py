"""The built-in kinds of model: each turns a group's data into a fit and the state of its fleet."""
