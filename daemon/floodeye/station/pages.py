"""Keep the station's page in step with `[web]`, on a thread that measuring never waits for."""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack

from pydantic import SecretStr

from floodeye.config.secrets import read_secret
from floodeye.config.web import Web
from floodeye.errors import FloodeyeError
from floodeye.station.window import Window

log = logging.getLogger(__name__)

Serve = Callable[[Web, SecretStr | None, Callable[[], Window]], AbstractContextManager[str]]
"""Serves pages of whichever window is current, and gives their URL."""

RETRY_S, STOP_S = 30.0, 2.0


class Pages:
    """The server, and so each login, outlasts a reload that leaves `[web]` and its password be."""

    def __init__(self, serve: Serve, retry_s: float = RETRY_S) -> None:
        self._serve, self._retry_s = serve, retry_s
        self._thread: threading.Thread | None = None
        self._changed, self._closing = threading.Event(), False
        self._server = ExitStack()
        self._served: tuple[Web, SecretStr | None] | None = None
        self._fault: str | None = None

    def follow(self, window: Window) -> None:
        self._window = window
        self._changed.set()
        if window.config.web and not self._thread:
            self._thread = threading.Thread(target=self._run, name="the page", daemon=True)
            self._thread.start()

    def close(self) -> None:
        self._closing = True
        self._changed.set()
        if self._thread:
            self._thread.join(STOP_S)

    def _run(self) -> None:
        with self._server:
            while True:
                self._changed.wait(self._retry_s if self._fault else None)
                self._changed.clear()
                if self._closing:
                    return
                try:
                    self._match(self._window.config.web)
                except Exception as error:  # noqa: BLE001 - a page is never worth the station
                    self._fail(error)

    def _match(self, web: Web | None) -> None:
        wanted = (web, read_secret(web.password_file, web.password_credential)) if web else None
        if wanted != self._served:
            self._stop()
            if wanted:
                url = self._server.enter_context(self._serve(*wanted, lambda: self._window))
                log.info("The station's page is at %s", url)
        self._served, self._fault = wanted, None

    def _fail(self, error: Exception) -> None:
        self._stop()  # a password that has been withdrawn must not go on working
        if str(error) != self._fault:
            unforeseen = None if isinstance(error, FloodeyeError) else error
            log.error("No station page; measuring goes on. %s", error, exc_info=unforeseen)
        self._fault = str(error) or repr(error)

    def _stop(self) -> None:
        self._served = None
        self._server.close()
