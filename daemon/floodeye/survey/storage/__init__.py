"""A bed model to a table of level, area and volume."""
