"""The CPU time and memory of `floodeye flow`, beside pyorc's on the same real frames.

    python -m venv /tmp/pyorc && /tmp/pyorc/bin/pip install pyopenrivercam
    python benchmarks/flow_speed.py /tmp/pyorc/bin/python

Each runs as a process of its own, imports and decoding included, and they take turns. pyorc first
runs once untimed, to compile its kernels. It rectifies only the area within the control points,
where floodeye searches the whole frame. Last, floodeye's memory is taken on a much longer burst.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import av

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.needs import FLOODEYE, REAL_DATA

ROUNDS, REPEATS = 2, 6
# For pyorc, in metres a pixel: about what floodeye has near the camera.
RESOLUTIONS_M = {"pisco": 0.04, "wellton": 0.01}
PYORC = """
import sys, numpy, pyorc
folder, resolution = sys.argv[1], float(sys.argv[2])
points = numpy.loadtxt(f"{folder}/points.csv", delimiter=",", skiprows=1)
gcps = {"src": points[:, :2].tolist(), "dst": points[:, 2:].tolist(), "z_0": 0.0, "h_ref": 0.0}
camera = pyorc.CameraConfig(1080, 1920, gcps=gcps, resolution=resolution, window_size=32)
camera.set_bbox_from_corners(points[:, :2].round().astype(int).tolist())
video = pyorc.Video(f"{folder}/video.mp4", camera_config=camera, h_a=0.0)
piv = video.get_frames().frames.normalize().frames.project().frames.get_piv(ensemble_corr=True)
piv.load()
"""


def run(*command):
    """Return a command's CPU seconds and peak megabytes."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def repeat_video(source, target):
    """Write a video several times over, without decoding it. Return the number of frames."""
    with av.open(target, "w") as output:
        for turn in range(REPEATS):
            with av.open(source) as video:
                stream = video.streams.video[0]
                copy = output.streams[0] if turn else output.add_stream_from_template(stream)
                for packet in filter(lambda one: one.size, video.demux(stream)):
                    packet.pts += turn * stream.duration
                    packet.dts += turn * stream.duration
                    packet.stream = copy
                    output.mux(packet)
                frames = stream.frames
    return REPEATS * frames


def main(python, out):
    for index, (site, resolution_m) in enumerate(RESOLUTIONS_M.items()):
        folder = REAL_DATA / "flow" / site
        options = "--points", folder / "points.csv", "--out", out / "flow"
        pyorc = python, "-c", PYORC, folder, str(resolution_m)
        if not index:
            run(*pyorc)
        turns = [
            (*run(FLOODEYE, "flow", folder / "video.mp4", *options), *run(*pyorc))
            for _ in range(ROUNDS)
        ]
        ours_s, ours_mb, theirs_s, theirs_mb = map(statistics.median, zip(*turns, strict=True))
        print(
            f"{site}: {ours_s:.1f} s and {ours_mb:.0f} MB; pyorc {theirs_s:.1f} s and "
            f"{theirs_mb:.0f} MB; {theirs_s / ours_s:.1f} times less CPU",
            flush=True,
        )
    frames = repeat_video(folder / "video.mp4", out / "long.mp4")
    print(f"{frames} frames: {run(FLOODEYE, 'flow', out / 'long.mp4', *options)[1]:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
