"""Land cover from texture, learnt from a few labelled polygons."""
