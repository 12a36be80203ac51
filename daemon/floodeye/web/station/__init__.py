"""The station's own page, `/healthz` and `/metrics`. Nothing here changes the station."""
