"""Wake a thread that waits on a socket, so that it need not poll."""

import socket
import weakref
from contextlib import suppress


class Bell:
    """Any thread may ring it. `select` sees it as readable until it is cleared."""

    def __init__(self) -> None:
        self._ear, self._rope = socket.socketpair()
        for end in (self._ear, self._rope):
            end.setblocking(False)
            weakref.finalize(self, end.close)  # only once nobody is left who could ring

    def ring(self) -> None:
        with suppress(BlockingIOError):  # it is ringing already
            self._rope.send(b"!")

    def clear(self) -> None:
        with suppress(BlockingIOError):
            self._ear.recv(65_536)

    def fileno(self) -> int:
        return self._ear.fileno()
