"""What has happened: the maintenance and warranty measures, counted from the record with no fit."""
