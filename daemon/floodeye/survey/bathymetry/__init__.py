"""Depth from the colour of water: a U-Net trained on the user's own soundings or bed model."""
