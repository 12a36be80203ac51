"""The control centre: it collects what stations send, and passes alarms on."""
