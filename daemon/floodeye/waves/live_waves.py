"""A live record's waves, with the quality that its levels had."""

from collections import Counter
from itertools import pairwise

import numpy as np

from floodeye.arrays import Frame
from floodeye.readings import Waves
from floodeye.stereo.spectrum import Spectrum
from floodeye.stereo.statistics import WaveRecord
from floodeye.stereo.surface import Surface
from floodeye.waves.pairing import Epoch
from floodeye.waves.worker_wire import Report

MOST_BANDS = 64  # about 1 kB of a metered link
_DOUBTED_SHARE = 0.25
# These may have spoilt the epochs before they were noticed. A lost camera has spoilt none.
_SPOILING = {"out_of_sync", "camera_moved", "frozen"}


class LiveWaves:
    def __init__(self) -> None:
        self._record: WaveRecord | None = None
        self._first_s = self._skews_s = self.span_s = 0.0
        self._reports = 0
        self._doubts: Counter[str] = Counter()
        self._ending: tuple[str, ...] = ()  # why the newest level is blind

    def add(self, epoch: Epoch[Frame], surface: Surface) -> None:
        if self._record is None:
            self._record, self._first_s = WaveRecord(surface.grid), epoch.time_s
        self._record.add(epoch.time_s, surface)
        self._skews_s += abs(epoch.skew_s)
        self.span_s = epoch.time_s - self._first_s

    def note(self, report: Report) -> None:
        self._reports += 1
        self._doubts.update(report.reasons)
        self._ending = report.reasons if report.quality == "blind" else ()

    def summary(self, zero_m: float) -> Waves:
        lasting = [why for why, n in self._doubts.items() if n > _DOUBTED_SHARE * self._reports]
        reasons = tuple(dict.fromkeys([*lasting, *self._ending]))
        if self._record is None:
            return Waves(duration_s=0.0, epochs=0, quality="blind", reasons=reasons)
        found = self._record.summary()
        is_spoilt = bool(
            _SPOILING.intersection(self._ending) or (self._ending and self._reports == 1)
        )
        has_height = found.significant_height_m is not None and not is_spoilt
        return Waves(
            duration_s=round(found.duration_s, 1),
            epochs=found.epochs,
            quality=("suspect" if reasons else "good") if has_height else "blind",
            reasons=reasons if has_height or is_spoilt else (*reasons, "short_record"),
            coverage=round(min(found.coverage, 1.0), 3),
            skew_s=round(self._skews_s / found.epochs, 4),
            mean_level_m=None if is_spoilt else _rounded(found.mean_level_m, -zero_m),
            significant_height_m=_rounded(found.significant_height_m) if has_height else None,
            peak_period_s=_rounded(found.peak_period_s) if has_height else None,
            spectrum=_bands(found.spectrum) if has_height and found.spectrum else None,
        )


def _rounded(value: float | None, plus: float = 0.0) -> float | None:
    return None if value is None else round(float(value) + plus, 3)


def _bands(spectrum: Spectrum) -> tuple[tuple[float, float], ...]:
    """Bins are averaged in bands that widen with frequency, which keeps swell sharp."""
    hz, density = spectrum.frequency_hz, spectrum.density_m2_per_hz
    edges = np.unique(np.geomspace(1, len(hz), MOST_BANDS + 1).round().astype(int))
    return tuple(
        (float(f"{hz[low:high].mean():.4g}"), float(f"{density[low:high].mean():.3g}"))
        for low, high in pairwise(edges)
    )
