"""An application with the shared layout and guards, ready for its routes.

    app = make_app("Control centre", access, templates=HERE / "templates", static=HERE / "static")

    @app.post("/thing")
    def change(request: Request, by: LoggedIn) -> Response:
        return render(request, "thing.html", by=by)

Every request but GET needs a login and the page's token, whether or not its route asks for the
name. A FloodeyeError becomes an error page, or `{"error": ...}` for a client that is no browser.
"""

from pathlib import Path

from fastapi import Depends, FastAPI
from fastapi.staticfiles import StaticFiles
from starlette.middleware.gzip import GZipMiddleware

from floodeye.web import login
from floodeye.web.access import Access
from floodeye.web.gate import Gate
from floodeye.web.guard import LoggedIn, guard_changes
from floodeye.web.refusals import FORESEEN, refusal
from floodeye.web.rendering import environment, render

__all__ = ["LoggedIn", "make_app", "render"]


def make_app(
    title: str,
    access: Access,
    templates: Path | None = None,
    static: Path | None = None,
    max_body_bytes: int = 1_000_000,
    read_only: bool = False,
) -> FastAPI:
    """`static` is served at /assets. `app.state.templates` is the Jinja environment."""
    # No OpenAPI, and so no Swagger page, which would load from a CDN.
    app = FastAPI(title=title, openapi_url=None, dependencies=[Depends(guard_changes)])
    app.state.access, app.state.templates = access, environment(templates)
    app.state.templates.globals |= {"site": title, "read_only": read_only}
    app.add_middleware(GZipMiddleware, compresslevel=3)
    app.add_middleware(Gate, access=access, max_body_bytes=max_body_bytes)
    for kind in (*FORESEEN, Exception):
        app.add_exception_handler(kind, refusal)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    if static:
        app.mount("/assets", StaticFiles(directory=static))
    app.include_router(login.router)
    return app
