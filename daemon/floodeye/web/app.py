"""Make a web application with the shared layout and guards, and serve it from a thread.

    app = make_app("Control centre", access, HERE / "templates", HERE / "static")

    @app.post("/thing")
    def change(request: Request, by: LoggedIn) -> Response:
        return render(request, "thing.html", by=by)

Every request but GET and HEAD needs an officer's login and the page's CSRF token, whether or not
its route asks for the name. A FloodeyeError becomes an error page, or `{"error": ...}` for a
program.
"""

import errno
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn
from fastapi import Depends, FastAPI
from fastapi.staticfiles import StaticFiles
from starlette.middleware.gzip import GZipMiddleware
from starlette.types import ASGIApp

from floodeye.errors import FloodeyeError
from floodeye.web import login
from floodeye.web.access import Access
from floodeye.web.guard import EXPECTED_ERRORS, GuardMiddleware, error_response, guard_changes
from floodeye.web.rendering import make_environment

MAX_CONNECTIONS = 256  # well short of the files that a process may open
STOP_TIMEOUT_S = 1
_LISTEN_ADVICE = {
    errno.EADDRINUSE: "the port is taken. Stop what uses it, or choose another port",
    errno.EACCES: "only root may use that port. Choose one above 1023",
}


def make_app(
    title: str,
    access: Access,
    templates: Path | None = None,
    static: Path | None = None,
    max_body_bytes: int = 1_000_000,
    read_only: bool = False,
    open_prefixes: tuple[str, ...] = (),
) -> FastAPI:
    """Return an application with login pages and guards, ready for its own routes.

    `static` is served at /assets. `app.state.templates` is the Jinja environment. A `read_only`
    application has nothing to change, so its pages offer no login. Paths that start with one of
    `open_prefixes` need no login, even for a change.
    """
    # No OpenAPI, and so no Swagger page, which would load from a CDN.
    app = FastAPI(title=title, openapi_url=None, dependencies=[Depends(guard_changes)])
    app.state.access, app.state.templates = access, make_environment(templates)
    app.state.open_prefixes = open_prefixes
    app.state.templates.globals |= {"site": title, "read_only": read_only}
    app.add_middleware(GZipMiddleware, compresslevel=3)
    app.add_middleware(GuardMiddleware, access=access, max_body_bytes=max_body_bytes)
    for kind in (*EXPECTED_ERRORS, Exception):
        app.add_exception_handler(kind, error_response)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    if static:
        app.mount("/assets", StaticFiles(directory=static))
    app.include_router(login.router)
    return app


@contextmanager
def serve_app(app: ASGIApp, access: Access) -> Iterator[str]:
    """Serve `app` during the block, and yield its URL once requests are answered.

    The server has a thread of its own, so that the main thread keeps the signals.
    """
    settings = uvicorn.Config(
        app,
        ws="none",
        log_config=None,
        access_log=False,  # it would hold the login link, and wear out an SD card
        server_header=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=STOP_TIMEOUT_S,
    )
    server = uvicorn.Server(settings)
    with _listen(access) as listener:
        access.port = listener.getsockname()[1]
        thread = threading.Thread(target=server.run, args=([listener],), name="pages", daemon=True)
        thread.start()
        try:
            while not server.started:
                thread.join(0.01)
                if not thread.is_alive():
                    raise FloodeyeError("The web server did not start; the log says why")
            yield access.url
        finally:
            server.should_exit = True
            thread.join(STOP_TIMEOUT_S + 1)


def _listen(access: Access) -> socket.socket:
    family = socket.AF_INET6 if ":" in access.host else socket.AF_INET
    try:
        listener = socket.create_server((access.host, access.port), family=family)
    except (OSError, OverflowError) as error:
        otherwise = f"{error}. Give an address of this machine, and a port up to 65535"
        why = _LISTEN_ADVICE.get(getattr(error, "errno", 0), otherwise)
        raise FloodeyeError(f"Cannot serve pages on {access.host}:{access.port}: {why}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
    return listener
