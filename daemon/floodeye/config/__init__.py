"""The station file: strict, frozen models and their loading."""
