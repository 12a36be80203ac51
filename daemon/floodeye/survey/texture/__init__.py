"""Neighbourhood grey-tone difference (NGTDM) texture, as IBSI defines it. Needs no extra."""
