"""Where the water ends in a four-band image, after Aktaş, Can and Yarman Vural."""
