"""The forms in which commands hand over their results."""
