"""Statistics: arrays or frames in, frozen results out."""
