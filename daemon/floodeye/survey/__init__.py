"""Optional: shoreline, land cover and depth from aerial images. A station never imports it."""
