"""Mean level and wave statistics of a record of any length, in bounded memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.stereo.spectrum import LEAST_COVER, Spectrum, wave_spectrum
from floodeye.stereo.statistics_level import MeanLevel
from floodeye.stereo.surface import Grid, Surface

SHORTEST_S = 20.0
FEWEST_EPOCHS = 40
FEWEST_WAVES = 10
_EPOCHS_A_WAVE = 4
_CALM_M = 0.02
_STRETCH = 4096  # epochs analysed at a time
_SPREAD = 96  # probes over the matched cells, and as many over the visible ones


@dataclass(frozen=True, eq=False)
class WaveSummary:
    """A statistic that the record cannot support is None, and `reasons` says why."""

    epochs: int
    duration_s: float
    coverage: float
    mean_level_m: float | None = None
    sigma_m: float | None = None
    significant_height_m: float | None = None
    peak_period_s: float | None = None
    spectrum: Spectrum | None = None
    reasons: tuple[str, ...] = ()


class WaveRecord:
    """`probes` are the (x, y) whose heights `add` returns. The statistics choose their own."""

    def __init__(self, grid: Grid, probes: Sequence[tuple[float, float]] = ()) -> None:
        self._chosen = np.array([_cell(grid, *probe) for probe in probes], int)
        self._level = MeanLevel(grid.shape)
        self._cells: Ints | None = None
        self._times: list[float] = []
        self._rows: list[Floats] = []
        self._earlier: tuple[Spectrum | None, int] = None, 0
        self._epochs, self._coverage = 0, 0.0
        self._first_s = self._last_s = 0.0

    def add(self, time_s: float, surface: Surface) -> Floats:
        """Take an epoch, and give the elevation at each chosen probe, NaN where unmatched."""
        self._first_s = self._first_s if self._epochs else time_s
        self._last_s = time_s
        self._epochs += 1
        self._coverage += surface.coverage
        self._level.add(surface.elevation_m)
        if not self._times or time_s > self._times[-1]:
            self._sample(time_s, surface)
        return np.asarray(surface.elevation_m.take(self._chosen))

    def summary(self) -> WaveSummary:
        duration_s = (self._last_s - self._first_s) * self._epochs / max(1, self._epochs - 1)
        bare = WaveSummary(self._epochs, duration_s, self._coverage / max(1, self._epochs))
        level = self._level.estimate()
        if level is None:
            return replace(bare, reasons=("no level or waves: too little of the water matched",))
        bare = replace(bare, mean_level_m=level[0], sigma_m=level[1])
        if duration_s < SHORTEST_S - 1e-6 or self._epochs < FEWEST_EPOCHS:
            return _without_waves(
                bare,
                f"the record has {self._epochs} epochs in {duration_s:.1f} s; "
                f"they need {FEWEST_EPOCHS} epochs and {SHORTEST_S:.0f} s",
            )
        return _with_waves(bare, *self._with_stretch(len(self._times)))

    def _sample(self, time_s: float, surface: Surface) -> None:
        if self._cells is None:
            if surface.points < _SPREAD / 4:
                return
            matched = np.isfinite(surface.elevation_m)
            self._cells = np.union1d(_spread(matched), _spread(surface.visible | matched))
        self._times.append(time_s)
        self._rows.append(surface.elevation_m.take(self._cells).astype(np.float32))
        if len(self._times) == 2 * _STRETCH:  # half stays, so the last stretch is never short
            self._earlier = self._with_stretch(_STRETCH)
            del self._times[:_STRETCH], self._rows[:_STRETCH]

    def _with_stretch(self, count: int) -> tuple[Spectrum | None, int]:
        """The spectrum with the next `count` epochs in it, and how many epochs it rests on."""
        earlier, epochs = self._earlier
        if count < FEWEST_EPOCHS:
            return self._earlier
        later = wave_spectrum(np.array(self._times[:count]), np.array(self._rows[:count]))
        if later is None:
            return self._earlier
        whole = earlier.blended(later, count / (epochs + count)) if earlier else later
        return whole, epochs + count


def _with_waves(bare: WaveSummary, spectrum: Spectrum | None, epochs: int) -> WaveSummary:
    if spectrum is None:
        return _without_waves(
            bare, f"too many gaps; they need a point that matches in {LEAST_COVER:.0%} of epochs"
        )
    height_m, period_s = spectrum.significant_height_m, spectrum.peak_period_s
    rate_hz = 2 * float(spectrum.frequency_hz[-1])
    aliased = period_s * rate_hz < _EPOCHS_A_WAVE
    quiet = height_m < max(_CALM_M, 2 * spectrum.noise_m)
    if quiet and (rate_hz >= 2 or spectrum.noise_m < _CALM_M):  # slower, waves look like noise
        reason = "no peak period: the water is calm, or its waves are lost in the matching noise"
        return replace(bare, significant_height_m=height_m, spectrum=spectrum, reasons=(reason,))
    if aliased or quiet:
        return _without_waves(bare, f"{rate_hz:.2g} epochs a second are too few for these waves")
    if epochs / rate_hz < FEWEST_WAVES * period_s:
        return _without_waves(
            bare,
            f"{epochs / rate_hz:.0f} s hold fewer than {FEWEST_WAVES} waves of {period_s:.1f} s",
        )
    return replace(bare, significant_height_m=height_m, peak_period_s=period_s, spectrum=spectrum)


def _without_waves(bare: WaveSummary, why: str) -> WaveSummary:
    return replace(bare, reasons=(f"no wave statistics: {why}",))


def _spread(cells: Mask) -> Ints:
    """Golden-ratio steps, since even ones could all fall in one column."""
    index = np.flatnonzero(cells)
    return np.asarray(index[(np.arange(_SPREAD) * 0.6180339887 % 1 * len(index)).astype(int)])


def _cell(grid: Grid, x: float, y: float) -> int:
    column, row = (round((v - o) / grid.cell_m) for v, o in zip((x, y), grid.origin_m, strict=True))
    if not (0 <= row < grid.shape[0] and 0 <= column < grid.shape[1]):
        raise UsageError(
            f"the probe at {x:.10g},{y:.10g} is off the grid; choose x from {grid.x_m[0]:.2f} to "
            f"{grid.x_m[-1]:.2f} and y from {grid.y_m[0]:.2f} to {grid.y_m[-1]:.2f}"
        )
    return row * grid.shape[1] + column
