"""A rendered river with the truth about it, and the camera behind `source = "sim:<scenario>"`.

Nothing here uses the code that measures, so an error there cannot hide in the truth as well.
"""

import math
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial

import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.capture.burst import Burst
from floodeye.errors import ConfigError
from floodeye.sim.camera import DAY, Conditions, Pinhole, expose
from floodeye.sim.terrain import SECTIONS, Bank, BankTerrain
from floodeye.sim.water import DryView, Ripples, River

FRAME_INTERVAL_S = 0.25
RANGE_M = (-0.3, 3.4)
"""The elevations that the gauge region spans."""

_CAMERA_POSITION, _CAMERA_TARGET = np.array([0.0, -11.0, 5.4]), np.array([3.0, 0.0, 2.1])
_GAUGE_X_M = (1.8, 4.2)

_BURST_FRAMES = 8


class Scene:
    """A camera 11 m from a bank. Equal arguments give equal pictures.

    `size` is (columns, rows); the vertical field of view is 42 degrees at any size.
    `bumps_m` is the RMS height of unevenness that `cross_section` does not record.
    """

    def __init__(
        self,
        bank: Bank = "wall",
        size: tuple[int, int] = (640, 480),
        seed: int = 0,
        bumps_m: float = 0.0,
    ) -> None:
        self.bank, self.size, self.seed = bank, size, seed
        self._terrain = BankTerrain(bank, bumps_m, seed)
        self._ripples = Ripples(seed)
        self._view: DryView | None = None

    def frames(
        self, level_m: float, count: int = 8, conditions: Conditions = DAY, start_s: float = 0.0
    ) -> Iterator[Frame]:
        """Render a burst. Another `start_s` or level gives other noise; waves follow the time."""
        river = River(self._dry_view(conditions), float(level_m))
        for index in range(count):
            time_s = start_s + index * FRAME_INTERVAL_S
            rng = np.random.default_rng([self.seed, abs(hash((time_s, level_m)))])
            yield expose(river.radiance(self._ripples.at(time_s)), conditions, rng)

    def frame(self, level_m: float, conditions: Conditions = DAY, start_s: float = 0.0) -> Frame:
        """Render one frame."""
        return next(self.frames(level_m, 1, conditions, start_s))

    def camera(self, conditions: Conditions = DAY) -> Pinhole:
        """Return the camera, whose `matrix`, `rotation` and `position` are the truth."""
        mounted = Pinhole.aimed(self.size, 1.3 * self.size[1], _CAMERA_POSITION, _CAMERA_TARGET)
        return mounted.turned(conditions.shift_px, conditions.roll_deg)

    def elevation(self, conditions: Conditions = DAY) -> Floats:
        """Return the elevation of the dry ground at each pixel's centre; NaN in the sky."""
        camera = self.camera(conditions)
        hits = self._terrain.trace(camera.position, *camera.slopes())
        return np.where(hits.sample(self._terrain.sky) > 0.5, np.nan, hits.z)

    def water_mask(self, level_m: float, conditions: Conditions = DAY) -> Mask:
        """Return the pixels under the mean surface, about which the waves lap."""
        return self.elevation(conditions) < level_m

    @property
    def cross_section(self) -> Floats:
        """(y, z) from the bed to the top of the bank, the same at every x."""
        return np.array(SECTIONS[self.bank])

    @property
    def control_points(self) -> Floats:
        """Rows of pixel x, pixel y, world x, y, z, on the bank and the meadow behind it."""
        bank = [self._on_bank(x, z) for x in (0.0, 3.0, 7.0) for z in (0.4, 1.8, 3.3)]
        world = np.array([*bank, (2.0, 20.0, 4.0), (14.0, 20.0, 4.0)])
        return np.hstack([self.camera().project(world), world])

    @property
    def marks(self) -> tuple[tuple[float, float, float], ...]:
        """(pixel x, pixel y, level) on both sides of the region. Only a wall is plane between."""
        world = np.array([self._on_bank(x, z) for x in _GAUGE_X_M for z in (0.0, 1.0, 2.0, 3.0)])
        marks = np.column_stack([self.camera().project(world), world[:, 2]])
        return tuple((x, y, level_m) for x, y, level_m in marks.round(3).tolist())

    @property
    def region(self) -> tuple[tuple[float, float], ...]:
        """A polygon of pixels about 2.4 m of bank, over `RANGE_M`."""
        low, high = RANGE_M
        levels = [low, *(z for _, z in SECTIONS[self.bank] if low < z < high), high]
        left, right = ([self._on_bank(x, z) for z in levels] for x in _GAUGE_X_M)
        corners = self.camera().project(np.array(left + right[::-1]))
        return tuple((x, y) for x, y in corners.round(1).tolist())

    def _on_bank(self, x: float, z: float) -> tuple[float, float, float]:
        across, up = self.cross_section.T
        return x, float(np.interp(z, up, across)), z

    def _dry_view(self, conditions: Conditions) -> DryView:
        view = self._view
        if view is None or view.conditions != conditions:
            view = self._view = DryView.render(self._terrain, self.camera(conditions), conditions)
        return view


def flood_level_m(elapsed_s: float) -> float:
    """Return the level of a fast flood: 0.5 m, rising smoothly to 3 m in 22 s, where it stays."""
    progress = min(max(elapsed_s / 22, 0.0), 1.0)
    return 0.5 + 2.5 * math.sin(progress * math.pi / 2) ** 2


def flash_level_m(elapsed_s: float) -> float:
    """Return the level of the same flood in a quarter of the time."""
    return flood_level_m(4 * elapsed_s)


def outburst_level_m(elapsed_s: float) -> float:
    """Return the level of a glacial lake: 2.9 m for 6 s, then draining to 0.4 m in 22 s."""
    return 3.4 - flood_level_m(elapsed_s - 6)


def calm_level_m(elapsed_s: float) -> float:
    """Return the level of a river that stays within 3 cm of 0.8 m."""
    return 0.8 + 0.03 * math.sin(elapsed_s / 20)


SCENARIOS: dict[str, Callable[[float], float]] = {
    "flood": flood_level_m,
    "flash": flash_level_m,
    "outburst": outburst_level_m,
    "calm": calm_level_m,
}


class SimulatedCamera:
    """A camera on the default `Scene`. The scenario's clock starts at the first capture."""

    def __init__(self, scenario: str) -> None:
        if scenario not in SCENARIOS:
            known = " or ".join(f"'sim:{name}'" for name in SCENARIOS)
            raise ConfigError(f"source 'sim:{scenario}' is not a known simulation; use {known}")
        self._scenario = scenario
        self._start: datetime | None = None
        self.scene = Scene()

    def capture(self, now: datetime) -> Burst:
        """Return a burst of the scenario's level at `now`."""
        self._start = self._start or now
        elapsed_s = (now - self._start).total_seconds()
        level_m = SCENARIOS[self._scenario](elapsed_s)
        frames = partial(self.scene.frames, level_m, _BURST_FRAMES, start_s=elapsed_s)
        times_s = [index * FRAME_INTERVAL_S for index in range(_BURST_FRAMES)]
        return Burst(now, f"sim:{self._scenario}", frames, simulated=True, frame_times_s=times_s)
