"""The daemon: schedule, supervision and wiring."""
