"""A snapshot camera on loopback that watches a rendered river, and a station that uses it."""

import itertools
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import cv2
import numpy as np

from floodeye.sim.scene import Scene
from tests.brokers import HOST

LOW_M, HIGH_M = 0.6, 2.4
STATION = """
station = {{ id = "ford" }}
schedule = {{ every_s = {every_s}, fast_every_s = {fast_s} }}
mqtt = {{ url = "{url}" }}

[[cameras]]
id = "mast"
source = "{source}"
reference = "reference.png"
burst_frames = {frames}
burst_fps = {fps}
warmup_s = 0

[[gauges]]
id = "wall"
camera = "mast"
region = {region}
surface = {{ kind = "marks", marks = {marks} }}

[[alarms]]
id = "high"
gauge = "wall"
kind = "above"
level_m = 1.5
severity = "warning"
hold_s = 0
"""


class River:
    """The water is high whenever `flooded()` is true."""

    def __init__(self, size, flooded, frames=7):
        self.scene, self.served_at = Scene("wall", size), 0.0
        self.is_down = False
        loops = [
            itertools.cycle([cv2.imencode(".jpg", frame)[1].tobytes() for frame in burst])
            for burst in (self.scene.frames(level_m, frames) for level_m in (LOW_M, HIGH_M))
        ]
        river = self

        class Snapshot(BaseHTTPRequestHandler):
            def do_GET(self):
                if river.is_down:
                    self.send_error(503)
                    return
                jpeg = next(loops[bool(flooded())])
                river.served_at = time.monotonic()
                with suppress(OSError):  # the station may have been killed
                    self.send_response(200)
                    self.send_header("Content-Type", "image/jpeg")
                    self.send_header("Content-Length", str(len(jpeg)))
                    self.end_headers()
                    self.wfile.write(jpeg)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer((HOST, 0), Snapshot)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def station_file(self, folder, url, every_s=0.1, fast_s=0.1, frames=1, fps=4):
        cv2.imwrite(str(folder / "reference.png"), self.scene.frame(-0.2))
        gauge = {name: np.array(getattr(self.scene, name)).tolist() for name in ("region", "marks")}
        source = f"http://{HOST}:{self._server.server_port}/"
        pace = {"every_s": every_s, "fast_s": fast_s, "frames": frames, "fps": fps}
        (folder / "station.toml").write_text(
            STATION.format(url=url, source=source, **gauge, **pace)
        )
        return folder / "station.toml"

    def close(self):
        self._server.shutdown()
        self._server.server_close()
