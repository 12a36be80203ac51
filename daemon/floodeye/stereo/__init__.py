"""From paired frames to the water surface and its waves. Pure: arrays in, arrays out."""
