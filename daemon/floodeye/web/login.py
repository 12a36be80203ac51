"""The routes that log a browser in and out.

With the shared password or the one-time link, the name that a visitor gives is not checked: it
only tells colleagues who did what.
"""

import re
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse

from floodeye.text import one_line
from floodeye.web.access import MAX_NAME_LENGTH, Access, Visitor
from floodeye.web.credentials import KNOWN_BROWSER_COOKIE, check_password
from floodeye.web.guard import comes_from_public_url, for_any_role, note_action
from floodeye.web.rendering import render

_LOCAL_PATH = re.compile(r"/(?!/)[!-\[\]-~]*")  # browsers take //host and /\host for another site
_KNOWN_FOR_S = 365 * 86_400
_Field = Annotated[str, Form()]

router = APIRouter()


@router.get("/login")
async def show_login(request: Request, key: str = "", next: str = "/") -> Response:
    """Show the form. This does not spend the link, which a browser may fetch ahead of time."""
    return _render_form(request, key, next)


@router.post("/login")
async def log_in(
    request: Request,
    name: _Field = "",
    password: _Field = "",
    key: _Field = "",
    next: _Field = "/",
) -> Response:
    """Start a session for the right password or link, and go on to the page `next`."""
    access: Access = request.app.state.access
    request.state.failed_login = ""
    if not (name := one_line(name, MAX_NAME_LENGTH)):
        return _render_form(request, key, next, 400, "Give your name.")
    if access.spend_key(key):
        visitor = Visitor(name, via="login link")
    elif not access.needs_login or (key and not password):
        return _render_form(request, key, next, 403)
    elif found := await check_password(request, access, name, password.strip()):
        visitor = found
    else:
        error = "Wrong name or password." if access.has_accounts else "That is not the password."
        return _render_form(request, "", next, 403, error, name)
    request.state.visitor, request.state.failed_login = visitor, None
    note_action(request, "Logged in")
    return start_session(request, visitor, next if _LOCAL_PATH.fullmatch(next) else "/")


@router.post("/logout")
@for_any_role
async def log_out(request: Request) -> Response:
    """End the visitor's session."""
    access: Access = request.app.state.access
    note_action(request, "Logged out")
    access.sessions.close(request.cookies.get(access.cookie_name, ""))
    response = RedirectResponse("/", 303)
    response.delete_cookie(access.cookie_name)
    return response


def start_session(request: Request, visitor: Visitor, path: str) -> Response:
    """Return a redirect to `path` that logs the browser in, in place of any session it had."""
    access: Access = request.app.state.access
    access.sessions.close(request.cookies.get(access.cookie_name, ""))
    secure = request.url.scheme == "https" or (
        comes_from_public_url(request, access) and request.headers["origin"].startswith("https:")
    )
    response, token = RedirectResponse(path, 303), access.sessions.open(visitor)
    response.set_cookie(access.cookie_name, token, httponly=True, samesite="lax", secure=secure)
    if access.accounts and (account := access.accounts.find(visitor.account or "")):
        mark = account.browser_mark
        response.set_cookie(KNOWN_BROWSER_COOKIE, mark, _KNOWN_FOR_S, httponly=True, secure=secure)
    return response


def _render_form(
    request: Request, key: str, next: str, status: int = 200, error: str = "", name: str = ""
) -> Response:
    access: Access = request.app.state.access
    method = "key" if access.is_key(key) else "password" if access.needs_login else None
    values = {"key": key, "next": next, "error": error, "name": name}
    return render(
        request, "login.html", status, method=method, has_accounts=access.has_accounts, **values
    )
