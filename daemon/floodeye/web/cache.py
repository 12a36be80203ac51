"""Answer a crowd from memory, so that it cannot take the threads that other pages need."""

import asyncio
import gzip
import logging
import math
import time
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from fastapi import Request, Response

from floodeye.rates import TokenBucket

log = logging.getLogger(__name__)

FRESH_S = 10.0
MAX_WAITING = 64  # of the server's 256 connections
MAX_WAIT_S = 10.0
REQUESTS_AT_ONCE, REQUESTS_PER_S = 1000, 200
_MAX_PAUSE_S = 0.5
_Value = TypeVar("_Value")


class UnavailableError(Exception):
    """There is no answer just now. The cause is not for the public."""


@dataclass(frozen=True)
class Document:
    """A response's body, compressed once for all who ask."""

    body: bytes
    compressed: bytes | None
    media_type: str

    @classmethod
    def make(cls, body: str | bytes, media_type: str) -> "Document":
        """Encode a body, and compress it unless it is a photograph."""
        raw = body.encode(errors="replace") if isinstance(body, str) else body
        return cls(raw, None if media_type == "image/jpeg" else gzip.compress(raw, 6), media_type)

    def respond(self, request: Request, status: int, headers: Mapping[str, str]) -> Response:
        """Return the response. It closes its connection, which would else count to the limit."""
        headers, body = {**headers, "Connection": "close", "Vary": "Accept-Encoding"}, self.body
        if self.compressed and "gzip" in request.headers.get("accept-encoding", ""):
            headers, body = headers | {"Content-Encoding": "gzip"}, self.compressed
        return Response(body, status, headers, self.media_type)


class PageCache:
    """Values that are made on one thread of their own, and then kept for `FRESH_S`.

    Use it only from the server's event loop, and with a bounded set of keys.
    """

    def __init__(self) -> None:
        self._worker = ThreadPoolExecutor(1, "public pages")
        self._values: dict[Hashable, tuple[float, Any]] = {}  # with the time when each was made
        self._making: dict[Hashable, asyncio.Future[None]] = {}
        self._requests = TokenBucket(REQUESTS_AT_ONCE, REQUESTS_PER_S)
        self._waiting, self._idle_until_s = 0, 0.0

    async def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return a value, made afresh if it is old. Raises UnavailableError rather than queue.

        One request waits for the new value. Meanwhile others get the old, up to twice `FRESH_S`.
        """
        if not self._requests.take(now_s := time.monotonic()):
            raise UnavailableError
        age_s = now_s - self._values[key][0] if key in self._values else math.inf
        is_making = key in self._making and not self._making[key].done()
        if age_s >= (2 * FRESH_S if is_making else FRESH_S):
            if self._waiting >= MAX_WAITING:
                raise UnavailableError
            if not is_making:
                self._making[key] = asyncio.wrap_future(self._worker.submit(self._make, key, make))
            await self._wait_for(self._making[key])
        value: _Value = self._values[key][1]
        if isinstance(value, UnavailableError):
            raise UnavailableError
        return value

    async def _wait_for(self, making: asyncio.Future[None]) -> None:
        self._waiting += 1
        try:
            await asyncio.wait([making], timeout=MAX_WAIT_S)
        finally:
            self._waiting -= 1
        if not making.done():
            raise UnavailableError

    def _make(self, key: Hashable, make: Callable[[], object]) -> None:
        """Make a value, after a pause as long as the last one took, in which other threads run."""
        time.sleep(max(0.0, self._idle_until_s - time.monotonic()))
        started_s = time.monotonic()
        try:
            value = make()
        except Exception:
            log.exception("A public page failed")
            value = UnavailableError()
        now_s = time.monotonic()
        self._idle_until_s = now_s + min(now_s - started_s, _MAX_PAUSE_S)
        self._values[key] = now_s, value
