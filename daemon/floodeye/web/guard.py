"""Check every request's host, origin, login and size, and turn errors into responses.

The middleware runs before any route or body parser. Only the CSRF token, which may be in the
body, is checked later, by a dependency of every route.
"""

from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Annotated, TypeVar
from urllib.parse import quote, urlsplit

from fastapi import Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from floodeye.config.services import Role, is_loopback
from floodeye.errors import FloodeyeError, UsageError
from floodeye.web.access import Access, Visitor, same_secret
from floodeye.web.credentials import check_header, find_session
from floodeye.web.rendering import render

MAX_LOGIN_BYTES = 32_768
EXPECTED_ERRORS = (HTTPException, RequestValidationError, FloodeyeError)
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",  # the back button must not bring back an old level
}
SAFE_METHODS = ("GET", "HEAD")
_PUBLIC_PATHS = ("/login", "/healthz")
_ANY_ROLE_ENDPOINTS: set[object] = set()
_Endpoint = TypeVar("_Endpoint")


class GuardMiddleware:
    """Middleware that admits a request, limits its body and adds the security headers."""

    def __init__(self, app: ASGIApp, access: Access, max_body_bytes: int) -> None:
        self._app, self._access, self._max_body_bytes = app, access, max_body_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, send = Request(scope), _add_security_headers(send)
        limit_bytes = MAX_LOGIN_BYTES if scope["path"] == "/login" else self._max_body_bytes
        try:
            await _admit(request, self._access)
            declared = request.headers.get("content-length", "")
            _check_size(int(declared) if declared.isdecimal() else 0, limit_bytes)
        except HTTPException as error:
            return await error_response(request, error)(scope, receive, send)
        return await self._app(scope, _limit_body(receive, limit_bytes), send)


async def require_login(request: Request) -> str:
    """Return the visitor's name. A change must also carry the page's CSRF token."""
    visitor = _require_visitor(request)
    if request.method not in SAFE_METHODS and visitor.csrf:
        token = request.headers.get("x-csrf-token") or (await request.form()).get("csrf")
        if not (isinstance(token, str) and same_secret(token, visitor.csrf)):
            raise HTTPException(403, "The page was out of date. Load it again, then try again.")
    return visitor.name


LoggedIn = Annotated[str, Depends(require_login)]
"""A route's parameter that receives the visitor's name."""


def _require_role(role: Role) -> Callable[[Request], Awaitable[str]]:
    async def require(request: Request) -> str:
        name = await require_login(request)
        if not _require_visitor(request).may(role):
            raise HTTPException(403, f"That needs the role of {role}. Ask an administrator.")
        return name

    return require


Officer = Annotated[str, Depends(_require_role("officer"))]
"""As `LoggedIn`, for officers and administrators alone."""
Administrator = Annotated[str, Depends(_require_role("administrator"))]
"""As `LoggedIn`, for administrators alone."""


def note_action(
    request: Request, sentence: str, by: str | None = None, station: str | None = None
) -> None:
    """Say what a change is about to do, for the audit log.

    `by` names someone with no login, and `station` one that is not in the route's path.
    """
    request.state.action, request.state.actor, request.state.station = sentence, by, station


def for_any_role(endpoint: _Endpoint) -> _Endpoint:
    """Open a route that changes something to viewers too. Put it below the router's decorator."""
    _ANY_ROLE_ENDPOINTS.add(endpoint)
    return endpoint


def _is_open(request: Request) -> bool:
    """Tell whether a path is one that anyone may use, or that checks a secret of its own."""
    return bool(request.scope["path"].startswith(request.app.state.open_prefixes))


async def guard_changes(request: Request) -> None:
    """Require an officer for any change. Every route depends on this, so none can forget it."""
    if (
        request.method not in SAFE_METHODS
        and request.scope["path"] != "/login"
        and not _is_open(request)
    ):
        is_for_all = request.scope["route"].endpoint in _ANY_ROLE_ENDPOINTS
        await _require_role("viewer" if is_for_all else "officer")(request)


def error_response(request: Request, error: Exception) -> Response:
    """Return an error as a page for a browser, or as `{"error": ...}` for a program."""
    status, message = _status_and_message(error)
    request.state.error = message
    response: Response
    if "text/html" not in request.headers.get("accept", ""):
        response = JSONResponse({"error": message.encode(errors="replace").decode()}, status)
    elif status == HTTPStatus.UNAUTHORIZED:
        return RedirectResponse(f"/login?next={quote(_path_after_login(request), safe='')}", 303)
    else:
        heading = HTTPStatus(status).phrase.capitalize()
        response = render(request, "error.html", status, heading=heading, message=message)
    if isinstance(error, HTTPException):
        response.headers.update(error.headers or {})
    return response


async def _admit(request: Request, access: Access) -> None:
    """Set `request.state.visitor`, or raise HTTPException."""
    # Any site can point its own name at loopback. Behind a login, that gains it nothing.
    host, _ = _split_host(f"//{request.headers.get('host')}")
    is_change, path = request.method not in SAFE_METHODS, request.scope["path"]
    is_open = _is_open(request) or (path.startswith("/static/") and not is_change)
    if not (access.needs_login or is_loopback(host) or is_open):
        raise HTTPException(
            421, f"Open these pages at {access.url}. Any other name needs a password to be set."
        )
    if is_change and _is_cross_site(request, access):
        raise HTTPException(403, "That request came from another site, so nothing was changed.")
    request.state.visitor = visitor = find_session(request, access)
    if is_open or path in _PUBLIC_PATHS:
        return
    request.state.visitor = visitor or await check_header(request, access)
    if is_change or access.needs_login:
        _require_visitor(request)


def _require_visitor(request: Request) -> Visitor:
    visitor: Visitor | None = request.state.visitor
    if visitor is None:
        raise HTTPException(401, "Log in first.", {"WWW-Authenticate": "Bearer"})
    return visitor


def _is_cross_site(request: Request, access: Access) -> bool:
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")  # over plain HTTP, browsers send only this
    if origin is None or comes_from_public_url(request, access):
        return False
    return _split_host(origin)[1] != request.headers.get("host", "").lower()


def comes_from_public_url(request: Request, access: Access) -> bool:
    """Tell whether a page at `public_url` sent this, whatever a proxy has made of its `Host`."""
    url = (access.public_url or "").lower()
    url = url.removesuffix(":443" if url.startswith("https:") else ":80")
    return bool(url) and request.headers.get("origin") == url


def _split_host(url: str) -> tuple[str, str | None]:
    """Return a URL's host, alone and with its port."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "", None
    return parts.hostname or "", parts.netloc.lower() or None


def _check_size(size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise HTTPException(413, f"That is too large: the limit is {limit_bytes / 1e6:.3g} MB.")


def _limit_body(receive: Receive, limit_bytes: int) -> Receive:
    """Count the body as it arrives, since a chunked one declares no length."""
    size_bytes = 0

    async def receive_and_count() -> Message:
        nonlocal size_bytes
        message = await receive()
        size_bytes += len(message.get("body", b""))
        _check_size(size_bytes, limit_bytes)
        return message

    return receive_and_count


def _add_security_headers(send: Send) -> Send:
    async def send_with_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in SECURITY_HEADERS.items():
                headers.setdefault(name, value)
        await send(message)

    return send_with_headers


def _path_after_login(request: Request) -> str:
    if request.method != "GET":
        return "/"
    query = request.scope["query_string"].decode("latin-1")
    return quote(request.scope["path"]) + (f"?{query}" if query else "")


def _status_and_message(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        is_bare = error.detail == "Not Found"
        return error.status_code, "There is no such page." if is_bare else str(error.detail)
    if isinstance(error, RequestValidationError):
        # Never the value itself, which may be a password.
        return 400, "; ".join(f"{one['loc'][-1]}: {one['msg']}" for one in error.errors()[:5])
    if isinstance(error, FloodeyeError):
        return 400 if isinstance(error, UsageError) else 503, str(error)
    return 500, "This page failed. The log says why."
