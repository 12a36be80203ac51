"""One record of a live rig: a level every few seconds, and the waves at its end."""

import operator
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from floodeye.arrays import Frame
from floodeye.errors import CaptureError
from floodeye.readings import Waves
from floodeye.stereo.geometry import WaterSurface
from floodeye.stereo.live.epochs import LiveEpochs
from floodeye.stereo.live.level import MIN_GOOD_EPOCHS, RigMeter
from floodeye.stereo.live.rig import RigJob, RigReport
from floodeye.stereo.pairing import Epoch
from floodeye.stereo.statistics import Spectrum, WaveRecord

_MAX_BANDS = 64  # about 1 kB of a metered link
_MIN_REASON_SHARE = 0.25  # of the levels, for a reason to apply to the waves too
# These may have spoilt the epochs before they were noticed. A lost camera has spoilt none.
_SPOILING_REASONS = {"out_of_sync", "camera_moved", "frozen"}

_MIN_PAIRED_SHARE = 0.5  # of the slower camera's frames; under it, the pairs are chance meetings
_POLL_S = 0.2
_TRANSIENT_REASONS = ("poor_coverage",)  # a boat or a bird need not end a record


class LiveRecord:
    """One record, measured from epochs as they come."""

    def __init__(self, job: RigJob, epochs: LiveEpochs) -> None:
        self._job, self._rig, self._epochs = job, job.rig, epochs
        self._meter: RigMeter | None = None
        self._waves = LiveWaves()

    def reports(self) -> Iterator[RigReport]:
        """Yield reports until the record is full, or the rig is blind or has just tilted."""
        count, tilt = 0, self._job.tilt
        while True:
            report, count = self._next_report(), count + 1
            self._waves.count_reasons(report)
            gives_up = report.quality == "blind" and (
                count == 1 or report.reasons != _TRANSIENT_REASONS
            )
            if report.tilt and report.tilt.has_moved_since(tilt):
                # A step in the heights would count as waves.
                if count == 1 and not gives_up:
                    self._waves = LiveWaves()
                else:
                    self._waves.discard(("camera_moved", "tilted"))
                    gives_up = True
            tilt = report.tilt or tilt
            if gives_up or not self._rig.record_s:
                break
            if self._waves.span_s + 1.5 / self._rig.fps >= self._rig.record_s:
                break
            yield report
        meter = self._meter
        waves = self._waves.summary(meter.site.zero_m + meter.shift_m if meter else 0.0)
        yield replace(report, is_last=True, waves=waves if self._rig.record_s else None)

    def _next_report(self) -> RigReport:
        try:
            return self._measure_window()
        except CaptureError as error:
            return _blind_report(error.reason, str(error), int(error.reason != "camera_lost"))

    def _measure_window(self) -> RigReport:
        while not all(self._epochs.counts().frames):
            self._match_next()
        before, times_s = self._epochs.counts(), list[float]()
        began_s = time.monotonic()
        while not self._is_full(times_s, time.monotonic() - began_s):
            times_s += self._match_next()
        counts = self._epochs.counts()
        if not times_s and any(map(operator.eq, counts.frames, before.frames)):
            return (
                self._measure_window()
            )  # a camera is silent: it comes back, or is reported as lost
        if (share := counts.paired_share(before)) < _MIN_PAIRED_SHARE or not times_s:
            within = f"{1000 * self._rig.tolerance_s:g} ms"
            return _blind_report(
                "out_of_sync", f"only {share:.0%} of the frames pair within {within}", 1
            )
        assert self._meter is not None
        report = self._meter.report()
        aligned = report.quality != "blind"
        may_lag = aligned or "camera_moved" in report.reasons  # a lag can look like a turn
        if may_lag and self._meter.is_out_of_step(self._epochs.successive, aligned):
            return _blind_report(
                "out_of_sync", "by the pictures, one camera lags the other; set offset_s", 1
            )
        return report

    def _is_full(self, times_s: list[float], spent_s: float) -> bool:
        """Tell whether a window is over. A slow matcher gets longer, to still give a good level."""
        level_s = self._rig.level_s
        if len(times_s) >= MIN_GOOD_EPOCHS:
            return times_s[-1] - times_s[0] + 1.5 / self._rig.fps >= level_s
        return spent_s >= level_s + (15 if times_s else 1)

    def _match_next(self) -> list[float]:
        """Match the next epoch, if one comes soon, and give its time."""
        if (epoch := self._epochs.get(_POLL_S)) is None:
            return []
        self._meter = self._meter or RigMeter(self._job, epoch)
        self._waves.add(epoch, self._meter.add(epoch))
        return [epoch.time_s]


class LiveWaves:
    """A live record's waves, with the quality that its levels had."""

    def __init__(self) -> None:
        self._record: WaveRecord | None = None
        self._first_s = self._skews_s = self.span_s = 0.0
        self._reports = 0
        self._reason_counts: Counter[str] = Counter()
        self._blind_reasons: tuple[str, ...] = ()  # why the newest level is blind

    def add(self, epoch: Epoch[Frame], surface: WaterSurface) -> None:
        """Add an epoch's surface."""
        if self._record is None:
            self._record, self._first_s = WaveRecord(surface.grid), epoch.time_s
        self._record.add(epoch.time_s, surface)
        self._skews_s += abs(epoch.skew_s)
        self.span_s = epoch.time_s - self._first_s

    def count_reasons(self, report: RigReport) -> None:
        """Count a level's reasons for doubt towards the quality of the waves."""
        self._reports += 1
        self._reason_counts.update(report.reasons)
        self._blind_reasons = report.reasons if report.quality == "blind" else ()

    def discard(self, reasons: tuple[str, ...]) -> None:
        """Give the record up, for reasons of which one spoils it."""
        self._blind_reasons = reasons

    def summary(self, zero_m: float) -> Waves:
        """Return the record's waves, with levels measured from `zero_m`."""
        lasting = [
            reason
            for reason, n in self._reason_counts.items()
            if n > _MIN_REASON_SHARE * self._reports
        ]
        reasons = tuple(dict.fromkeys([*lasting, *self._blind_reasons]))
        if self._record is None:
            return Waves(duration_s=0.0, epochs=0, quality="blind", reasons=reasons)
        found = self._record.summary()
        is_spoilt = bool(
            _SPOILING_REASONS.intersection(self._blind_reasons)
            or (self._blind_reasons and self._reports == 1)
        )
        has_height = found.significant_height_m is not None and not is_spoilt
        return Waves(
            duration_s=round(found.duration_s, 1),
            epochs=found.epochs,
            quality=("suspect" if reasons else "good") if has_height else "blind",
            reasons=reasons if has_height or is_spoilt else (*reasons, "short_record"),
            coverage=round(min(found.coverage, 1.0), 3),
            skew_s=round(self._skews_s / found.epochs, 4),
            mean_level_m=None if is_spoilt else _round_mm(found.mean_level_m, -zero_m),
            significant_height_m=_round_mm(found.significant_height_m) if has_height else None,
            peak_period_s=_round_mm(found.peak_period_s) if has_height else None,
            spectrum=_average_bands(found.spectrum) if has_height and found.spectrum else None,
        )


def _round_mm(value: float | None, offset: float = 0.0) -> float | None:
    return None if value is None else round(float(value) + offset, 3)


def _average_bands(spectrum: Spectrum) -> tuple[tuple[float, float], ...]:
    """Average the bins in bands that widen with frequency, which keeps swell sharp."""
    hz, density = spectrum.frequency_hz, spectrum.density_m2_per_hz
    edges = np.unique(np.geomspace(1, len(hz), _MAX_BANDS + 1).round().astype(int))
    return tuple(
        (float(f"{hz[low:high].mean():.4g}"), float(f"{density[low:high].mean():.3g}"))
        for low, high in pairwise(edges)
    )


def _blind_report(reason: str, detail: str, epochs: int) -> RigReport:
    return RigReport(datetime.now(UTC), "blind", (reason,), epochs, detail=detail)
