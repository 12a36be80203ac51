"""What other systems get from a station: exported series, and the models of its messages."""
