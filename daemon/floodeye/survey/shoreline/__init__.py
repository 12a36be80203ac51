"""Find where the water ends in a multispectral image, after Aktaş, Can and Yarman Vural.

`pixels` reads the bands. `thresholds` decides what counts as water, or `swir` where the scene has
that band, and `alternatives` what else might. `segments` divides the image, `detection` makes the
mask, and `results` traces, compares and scores masks.
"""
