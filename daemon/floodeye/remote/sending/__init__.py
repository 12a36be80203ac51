"""The control centre's side of remote control. Nothing here prints or asks."""
