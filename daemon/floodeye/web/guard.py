"""What every request must pass before a route, or the parser of its body, sees it."""

import base64
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request

from floodeye.config.web import is_loopback
from floodeye.web.access import Access, same_secret
from floodeye.web.sessions import WINDOW_S, Visitor

LONGEST_NAME = 64
_LOOKING = ("GET", "HEAD")
_OPEN_PATHS = ("/login", "/healthz")


def admit(request: Request, access: Access) -> None:
    """Sets `request.state.visitor`, or raises HTTPException."""
    _check_host(request, access)
    is_change, path = request.method not in _LOOKING, request.scope["path"]
    if is_change and _is_cross_site(request):
        raise HTTPException(403, "That request came from another site, so nothing was changed.")
    visitor = access.sessions.find(request.cookies.get(access.cookie_name, ""))
    is_open = path in _OPEN_PATHS or (path.startswith("/static/") and not is_change)
    request.state.visitor = visitor if is_open else visitor or _client(request, access)
    if not is_open and (is_change or access.has_password):
        _visitor(request)


async def logged_in(request: Request) -> str:
    """The visitor's name. A change must also carry the page's token, which no other site knows."""
    visitor = _visitor(request)
    if request.method not in _LOOKING and visitor.csrf:
        token = request.headers.get("x-csrf-token") or (await request.form()).get("csrf")
        if not (isinstance(token, str) and same_secret(token, visitor.csrf)):
            raise HTTPException(403, "The page was out of date. Load it again, then try again.")
    return visitor.name


LoggedIn = Annotated[str, Depends(logged_in)]


async def guard_changes(request: Request) -> None:
    """On every route, so that none can forget it."""
    if request.method not in _LOOKING and request.scope["path"] != "/login":
        await logged_in(request)


def check_password(request: Request, access: Access, given: str) -> bool:
    client = request.client.host if request.client else ""
    if not access.throttle.allows(client):
        wait = {"Retry-After": f"{WINDOW_S:g}"}
        raise HTTPException(429, "Too many wrong passwords. Wait a minute.", wait)
    if not (is_right := access.is_password(given)):
        access.throttle.note_wrong(client)
    return is_right


def plain_name(text: str) -> str:
    """One short printable line, fit for a log or an audit trail."""
    return "".join(filter(str.isprintable, " ".join(text.split())))[:LONGEST_NAME].strip()


def _visitor(request: Request) -> Visitor:
    visitor: Visitor | None = request.state.visitor
    if visitor is None:
        raise HTTPException(401, "Log in first.", {"WWW-Authenticate": "Bearer"})
    return visitor


def _check_host(request: Request, access: Access) -> None:
    """Any site can point its own name at loopback. Behind a password, that gains it nothing."""
    if not access.has_password and not is_loopback(_parts(f"//{request.headers.get('host')}")[0]):
        raise HTTPException(
            421, f"Open these pages at {access.url}. Any other name needs a password to be set."
        )


def _is_cross_site(request: Request) -> bool:
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")  # over plain HTTP, browsers send only this
    return origin is not None and _parts(origin)[1] != request.headers.get("host", "").lower()


def _parts(url: str) -> tuple[str, str | None]:
    """The host, alone and with its port."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "", None
    return parts.hostname or "", parts.netloc.lower() or None


def _client(request: Request, access: Access) -> Visitor | None:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if not access.has_password or scheme.lower() not in ("basic", "bearer"):
        return None
    name = ""
    try:
        secret = secret.strip().encode("latin-1").decode()
        if scheme.lower() == "basic":
            name, _, secret = base64.b64decode(secret).decode().partition(":")
    except ValueError:
        return None
    return Visitor(plain_name(name) or "api") if check_password(request, access, secret) else None
