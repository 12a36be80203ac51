"""HTTP and RTSP cameras on a thread, whose every answer a test can choose."""

import hashlib
import itertools
import re
import select
import socket
import socketserver
import struct
import threading
import time
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace
from urllib.request import parse_http_list, parse_keqv_list

import av
import cv2
import numpy as np

from floodeye.capture.live import _make_request
from floodeye.capture.process import _read_source
from floodeye.capture.protocol import select_frames
from tests.cameras import PASSWORD, USER, camera, picture

OLD, NEW = 60, 180  # the greys of a picture that the camera had kept, and of a fresh one
RESET = object()
RTSP_FPS = 20


def capture(source, **keys):
    """Return the greys of one burst, taken in this process."""
    request = _make_request(camera(source, **{"warmup_s": 0.0, "burst_fps": 50.0} | keys))
    with closing(_read_source(request)) as offered:
        taken = select_frames(offered, request.frames, request.fps, request.warmup_s)
        return [round(np.median(frame), -1) for _, frame, _ in taken]


def jpeg(grey=NEW):
    return cv2.imencode(".jpg", picture(grey, (64, 48)))[1].tobytes()


def answer(status=200, headers=(), body=b"", protocol="HTTP/1.0"):
    return "\r\n".join([f"{protocol} {status} X", *headers, "", ""]).encode() + body


def header(request, name):
    found = re.search(rf"(?m)^{name}: (.*)\r", request)
    return found[1] if found else ""


def is_signed(request, algorithm, nonce):
    """Tell whether a request has the right digest, without `qop`."""
    sent = parse_keqv_list(parse_http_list(header(request, "Authorization")[len("Digest ") :]))
    method, uri, _ = request.split(None, 2)

    def hashed(*parts):
        return hashlib.new(algorithm.replace("-", ""), ":".join(parts).encode()).hexdigest()

    return sent.get("response") == hashed(hashed(USER, "r", PASSWORD), nonce, hashed(method, uri))


def challenge(algorithm, nonce, stale="FALSE"):
    return (
        f'WWW-Authenticate: Digest realm="r", nonce="{nonce}", algorithm="{algorithm}", '
        f'stale="{stale}"'
    )


@contextmanager
def serving(respond, tls=None):
    """Serve on loopback, and keep each request in `heard`.

    `respond(request, link)` returns the last bytes to send, `RESET`, or None to read on. `tls` is
    a function that gives each connection's context.
    """
    heard = []

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                link = tls().wrap_socket(self.request, server_side=True) if tls else self.request
                with link:
                    self.converse(link)

        def converse(self, link):
            while request := link.recv(65536).decode("latin-1"):
                heard.append(request)
                if (last := respond(request, link)) is RESET:
                    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                    return
                if last is not None:
                    link.sendall(last)
                    return

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield SimpleNamespace(host=f"127.0.0.1:{server.server_address[1]}", heard=heard)
        finally:
            server.shutdown()


def logins(server):
    """Return the requests that carried a login."""
    return [request for request in server.heard if header(request, "Authorization")]


def rtsp_camera(check=lambda _: None, old_frames=0):
    """Return the `respond` of an H.264 camera. `check(request)` may give a status and headers."""

    def respond(request, link):
        if request.startswith("$"):
            return
        session = ["Session: 1", "Transport: RTP/AVP/TCP;unicast;interleaved=0-1"]
        status, headers = check(request) or (200, session)
        sdp = b"v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:track\r\n"
        body = sdp if status == 200 and request.startswith("DESCRIBE") else b""
        headers = [f"CSeq: {header(request, 'CSeq')}", f"Content-Length: {len(body)}", *headers]
        link.sendall(answer(status, headers, body, "RTSP/1.0"))
        if status == 200 and request.startswith("PLAY"):
            _play(link, old_frames)
        return

    return respond


def _play(link, old_frames):
    """Send the old frames at once and then new ones as they are due, until the next request."""
    units, numbers = {grey: _key_frame(grey) for grey in (OLD, NEW)}, itertools.count()
    for index in itertools.count():
        *others, last = units[OLD if index < old_frames else NEW]
        for unit in (*others, last):
            kind, stamp = 96 | 128 * (unit is last), index * 90_000 // RTSP_FPS
            packet = struct.pack(">BBHII", 128, kind, next(numbers), stamp, 1) + unit
            link.sendall(b"$\0" + len(packet).to_bytes(2) + packet)
        time.sleep((index >= old_frames) / RTSP_FPS)
        if select.select([link], [], [], 0)[0]:
            return


def _key_frame(grey):
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.framerate = 64, 48, "yuv420p", RTSP_FPS
    encoder.options = {"tune": "zerolatency", "threads": "1"}
    frame = av.VideoFrame.from_ndarray(picture(grey, (64, 48)), "bgr24")
    stream = b"".join(map(bytes, [*encoder.encode(frame), *encoder.encode(None)]))
    return [unit for unit in re.split(b"\0?\0\0\1", stream) if unit]
