"""The pages of the station, its set-up and the control centre."""
