"""What can differ between two visits to one scene, besides the level."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The defaults are a sunny day with a light breeze on muddy water."""

    night: bool = False
    """Grey infrared, lit by a lamp at the camera."""
    sun: float = 0.7
    """Direct sunlight: 0 is overcast, 1 a clear sky."""
    sun_azimuth_deg: float = 35.0
    """0 is behind the camera, 90 to its right, 180 behind the bank."""
    sun_elevation_deg: float = 40.0
    exposure: float = 1.0
    shadow_m: float | None = None
    """A shadow from across the river covers the water, and the bank to about this elevation."""

    waves: float = 0.03
    """RMS slope of the surface: 0 is a mirror, 0.01 calm, 0.12 rough."""
    silt: float = 1.0
    """How much the water itself shines: 1 is a muddy flood, 0.1 dark water that only mirrors."""
    clarity_m: float = 0.05
    """The depth at which the bed has faded to 1/e."""
    wet_band_m: float = 0.03
    """Height of the dark, wet bank above the water."""
    stain_m: float | None = None
    """The bank is stained below this elevation, wherever the water is."""

    shift_px: tuple[float, float] = (0.0, 0.0)
    roll_deg: float = 0.0
    shake_px: float = 0.0
    """Standard deviation of each frame's own shift."""
    noise: float = 2.0
    """Standard deviation in grey levels by day; the night's gain trebles it."""
    jpeg_quality: int | None = 85


DAY = Conditions()
NIGHT = Conditions(night=True)
