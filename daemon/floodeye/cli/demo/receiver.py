"""The far end of the centre's webhook."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any


@contextmanager
def webhook_receiver(hear: Callable[[dict[str, Any]], None]) -> Iterator[int]:
    """Yields its port on 127.0.0.1."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            with suppress(ValueError):
                hear(dict(json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)))))
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_: Any) -> None:
            """The demo prints what arrives itself."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
