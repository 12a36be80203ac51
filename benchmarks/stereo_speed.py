"""Time an epoch of the stereo matcher, against SGBM on the same surf pair.

    python benchmarks/stereo_speed.py

The two take turns and medians are compared, so other load hits both alike. The matcher's time runs
from raw colour frames to the command's default grid. SGBM's is its disparity alone, from frames
already rectified.
"""

import os
import time

import cv2
import numpy as np
from stereo_real import Sgbm, command_grid, surf

from floodeye.stereo.matching import Matcher

ROUNDS = 5


def timed(work, *arguments):
    """Wall and CPU milliseconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    work(*arguments)
    return 1000 * (time.perf_counter() - wall), 1000 * (time.process_time() - cpu)


def compare(epochs, pair, level, grid):
    matcher, sgbm = Matcher(pair, grid, level), Sgbm(pair)
    first, surface = timed(matcher.match, *epochs[0]), matcher.match(*epochs[0])
    ours, theirs = [], []
    for turn in range(ROUNDS):
        ours += [timed(matcher.match, *frames) for frames in epochs[1:] + epochs[-2::-1]]
        theirs.append(timed(sgbm.matcher.compute, *sgbm.rectified(epochs[turn % len(epochs)])))
    print(f"{surface.points} cells, {surface.rays} rays, {matcher.seedings} seeding")
    print(f"load average {os.getloadavg()[0]:.1f}")
    for i, clock in enumerate(("wall", "CPU")):
        epoch, other = np.median(ours, axis=0)[i], np.median(theirs, axis=0)[i]
        print(
            f"{clock}: first epoch {first[i]:.0f} ms, then {epoch:.1f} ms ({1000 / epoch:.1f} a "
            f"second); SGBM {other:.0f} ms, {other / epoch:.1f} times as long"
        )


if __name__ == "__main__":
    epochs, pair, level, _ = surf()
    for threads in (2, 1):
        print(f"threads: {threads}")
        cv2.setNumThreads(threads)
        compare(epochs, pair, level, command_grid(pair, level))
