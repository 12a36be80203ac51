"""The error of the significant wave height as the pictures fade and less of the water matches.

usage: python benchmarks/stereo_coverage.py

Each row is 32 s of a small rendered sea at 4 Hz, with its contrast scaled before noise is added.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

from floodeye.stereo.geometry import WaterGrid
from floodeye.stereo.matching import Matcher
from floodeye.stereo.statistics import WaveRecord
from tests.rendering.sea import Sea, SeaRig
from tests.rendering.sea_state import SeaState
from tests.seas import true_heights, true_pair

RATE_HZ, EPOCHS = 4, 128
GRID = WaterGrid((-4.0, 7.0), 0.15, (80, 54))
SEAS = {
    f"waves of {height_m} m, from {up_m} m up": Sea(
        SeaRig((320, 240), up_m, baseline_m=1.0, down_deg=down_deg),
        SeaState(height_m, 2.5, repeat_s=EPOCHS / RATE_HZ, seed=seed, cells=128),
    )
    for seed, (height_m, up_m, down_deg) in enumerate([(0.3, 5, 28), (0.5, 3, 18), (0.4, 7, 34)])
}
CONTRASTS = (1, 0.5, 0.35, 0.25, 0.17, 0.11)


def measure(sea, clean, contrast):
    matcher, record = Matcher(true_pair(sea), GRID, 0.0), WaveRecord(GRID)
    for epoch, frames in enumerate(clean):
        faded = [np.uint8(np.rint(20 + contrast * 0.9 * frame)) for frame in frames]
        record.add(epoch / RATE_HZ, matcher.match(*sea.with_noise(faded, epoch / RATE_HZ)))
    return record.summary()


def main():
    times_s = np.arange(EPOCHS) / RATE_HZ
    for name, sea in SEAS.items():
        clean = [sea.clean_frames(time_s) for time_s in times_s]
        true_m = 4 * np.std([true_heights(sea, GRID, time_s) for time_s in times_s])
        print(f"{name}\n  contrast  coverage  height's error")
        for contrast in CONTRASTS:
            summary = measure(sea, clean, contrast)
            row = f"  {contrast:8} {summary.coverage:9.1%}"
            if spectrum := summary.spectrum:
                error = spectrum.significant_height_m / true_m - 1
                row += f" {error:+15.1%}"
            print(row, flush=True)


if __name__ == "__main__":
    main()
