"""Sources of bursts."""
