"""Remote control: signed configuration and commands. See docs/remote-protocol.md."""
