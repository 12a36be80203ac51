"""Surface velocity and discharge from a burst, and ratings that give discharge from a level."""
