"""Series at chosen points and the spectrum, as CSV."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from floodeye.arrays import Floats
from floodeye.stereo.spectrum import Spectrum
from floodeye.waves.timeline import Timeline


class SeriesFile:
    """A row an epoch, on disk at once. A cell is blank where the point was not matched."""

    def __init__(
        self, path: Path, timeline: Timeline, probes: Sequence[tuple[float, float]]
    ) -> None:
        self._timeline = timeline
        self._file = path.open("w", buffering=1, encoding="ascii")
        names = (f"z_m_at_{x:.10g}_{y:.10g}" for x, y in probes)
        print("epoch", "time", "time_s", *names, sep=",", file=self._file)

    def add(self, number: int, time_s: float, elevations_m: Floats) -> None:
        cells = (f"{z:.4f}" if np.isfinite(z) else "" for z in elevations_m)
        seconds = f"{time_s:.4f}" if self._timeline.timed else ""
        print(number, self._timeline.stamp(time_s) or "", seconds, *cells, sep=",", file=self._file)

    def close(self) -> None:
        self._file.close()


def write_spectrum(path: Path, spectrum: Spectrum) -> None:
    table = np.column_stack([spectrum.frequency_hz, spectrum.density_m2_per_hz])
    np.savetxt(path, table, "%.6g", ",", header="frequency_hz,density_m2_per_hz", comments="")
