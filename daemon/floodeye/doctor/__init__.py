"""Trials of a station's parts. They change nothing, so they may run beside the daemon."""
