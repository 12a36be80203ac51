"""How `floodeye status` asks the running daemon.

The socket is in Linux's abstract namespace, named after the data folder's inode. So it needs no
writable disk, fits whatever the folder's path, and cannot outlive the daemon. It only ever speaks.
"""

import json
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

PATIENCE_S = 5.0
_LIMIT_BYTES = 4_000_000


def ask_station(data_dir: Path) -> dict[str, Any] | None:
    """The running station's report, or None if nothing answers."""
    try:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(PATIENCE_S)
            sock.connect(_address(data_dir))
            with sock.makefile("rb") as answer:
                return dict(json.loads(answer.read(_LIMIT_BYTES)))
    except (OSError, ValueError):
        return None


class Enquiries:
    """`run` needs a thread of its own, and returns after `close`."""

    def __init__(self, data_dir: Path, report: Callable[[], dict[str, Any]]) -> None:
        self._report = report
        self._server = socket.socket(socket.AF_UNIX)
        try:
            self._server.bind(_address(data_dir))
            self._server.listen()
        except OSError as error:
            log.warning("`floodeye status` will not reach this station: %s", error)

    def run(self) -> None:
        while True:
            try:
                caller, _ = self._server.accept()
            except OSError:
                return
            with caller, suppress(OSError):  # the caller left, or does not listen
                caller.settimeout(1)
                caller.sendall(json.dumps(self._report()).encode())

    def close(self) -> None:
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)  # closing alone would not end `accept`
        self._server.close()


def _address(data_dir: Path) -> str:
    folder = data_dir.stat()
    return f"\0floodeye/{folder.st_dev}/{folder.st_ino}"
