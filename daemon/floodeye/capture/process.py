"""The capture process: read one burst from a camera or a command, send it, and exit.

No error that it reports may hold a secret, so a library's own message is never passed on whole.
"""

import re
import subprocess
import threading
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from io import BufferedReader
from types import SimpleNamespace
from typing import IO, cast

import av

from floodeye.capture.login import LOGIN_REFUSED
from floodeye.capture.protocol import CaptureRequest, LazyFrame, select_frames, send_end, send_frame
from floodeye.capture.rtsp import rtsp_frames
from floodeye.capture.streams import (
    JPEG_START,
    device_frames,
    picture_frame,
    piped_frames,
    split_jpegs,
    video_frames,
)
from floodeye.capture.supervisor import run_child
from floodeye.errors import CaptureError
from floodeye.text import printable

_ADVICE = {
    "device": "check that it is plugged in and free, and that this user is in the group video",
    "video": "check the file",
    "command": "run the command by hand",
}
_COMMAND_EXIT_S = 1.0
_MAX_LINE_BYTES = 300
_CHUNK_BYTES = 1 << 16


def send_burst(request: CaptureRequest, output: IO[bytes]) -> None:
    """Send the frames of one burst, and then its end or the reason for its failure."""
    offered = _read_source(request)
    problem = "it gave no whole picture"
    try:
        for selected in select_frames(offered, request.frames, request.fps, request.warmup_s):
            send_frame(output, selected)
            problem = ""
    except Exception as error:  # noqa: BLE001 - the process's boundary; the daemon reports it
        problem = _describe_error(error, request)
    send_end(output, problem)
    offered.close()  # only now, since hanging up can be slow


def _read_source(request: CaptureRequest) -> Generator[LazyFrame, None, None]:
    match request.kind:
        case "http":
            from floodeye.capture.http import http_frames  # only these cameras load httpx

            yield from http_frames(request)
        case "rtsp":
            yield from rtsp_frames(request)
        case "device":
            yield from device_frames(request)
        case "video":
            yield from video_frames(request)
        case "command":
            yield from _command_frames(request.target)


def _describe_error(error: Exception, request: CaptureRequest) -> str:
    match error:
        case CaptureError():
            return str(error)
        case av.HTTPUnauthorizedError() | av.HTTPForbiddenError():
            return LOGIN_REFUSED
        case av.FFmpegError() | OSError() if error.strerror:
            advice = "check the address, power and network"
            return f"{error.strerror}; {_ADVICE.get(request.kind, advice)}"
    return f"the capture failed with {type(error).__name__}"


def _command_frames(command: list[str]) -> Iterator[LazyFrame]:
    """Run a program, and yield the frames on its standard output."""
    pipe = subprocess.PIPE
    try:
        program = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe)
    except OSError as error:
        raise CaptureError(f"cannot run it: {error.strerror}; check the program's path") from None
    last_line: deque[bytes] = deque(maxlen=1)
    reader = threading.Thread(target=_read_stderr, args=[program.stderr, last_line], daemon=True)
    reader.start()
    try:
        was_decoded = yield from _decode_stdout(cast(BufferedReader, program.stdout))
        if status := _wait_for_exit(program):
            reader.join(_COMMAND_EXIT_S)
            line = _mask_arguments(b"".join(last_line).decode(errors="replace"), command[1:])
            raise CaptureError(f"it ended with status {status}" + (f": {line}" if line else ""))
        if not was_decoded:
            raise CaptureError("it wrote no JPEG, PNG or video stream to its standard output")
    finally:
        program.terminate()  # so that it can release the camera before the group is killed
        _wait_for_exit(program)


def _decode_stdout(pipe: BufferedReader) -> Generator[LazyFrame, None, bool]:
    """Yield the frames in a pipe, and return whether its content could be decoded."""
    try:
        if pipe.peek(1)[:2] == JPEG_START[:2]:
            yield from map(picture_frame, split_jpegs(iter(partial(pipe.read1, _CHUNK_BYTES), b"")))
        else:
            yield from piped_frames(SimpleNamespace(read=pipe.read1))
    except av.FFmpegError:
        return False
    return True


def _wait_for_exit(program: "subprocess.Popen[bytes]") -> int | None:
    with suppress(subprocess.TimeoutExpired):
        program.wait(_COMMAND_EXIT_S)
    return program.returncode


def _read_stderr(pipe: BufferedReader, last_line: deque[bytes]) -> None:
    """Keep the last line. One too long is dropped whole, as part of a secret escapes the mask."""
    continued = False
    while line := pipe.readline(_MAX_LINE_BYTES):
        cut = len(line) == _MAX_LINE_BYTES and not line.endswith(b"\n")
        if line.strip() and not (cut or continued):
            last_line.append(line)
        continued = cut


def _mask_arguments(text: str, arguments: list[str]) -> str:
    """Hide every argument but the names of options, since any may be a secret or hold one."""
    values = [re.sub(r"^--[\w-]+=?|^-\w", "", word) for word in arguments]
    pieces = {piece for value in values for piece in (value, *re.split(r"[\s:@=&?]", value))}
    for piece in sorted((piece for piece in pieces if len(piece) > 3), key=len, reverse=True):
        text = text.replace(piece, "***")
    return printable(text, "").strip()


if __name__ == "__main__":
    run_child(send_burst)
