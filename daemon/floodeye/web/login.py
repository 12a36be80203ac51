"""Logging in and out. The name is not checked: it tells colleagues who did what."""

import re
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse

from floodeye.web.access import Access
from floodeye.web.guard import check_password, plain_name
from floodeye.web.rendering import render

Field = Annotated[str, Form()]
_OWN_PAGE = re.compile(r"/(?!/)[!-\[\]-~]*")  # browsers take //host and /\host for another site

router = APIRouter()


@router.get("/login")
async def login_form(request: Request, key: str = "", next: str = "/") -> Response:
    """Opening the link does not spend it: a browser may fetch it ahead of time."""
    return _form(request, key, next)


@router.post("/login")
async def log_in(
    request: Request, name: Field = "", password: Field = "", key: Field = "", next: Field = "/"
) -> Response:
    access: Access = request.app.state.access
    if not (name := plain_name(name)):
        return _form(request, key, next, 400, "Give your name.")
    if not access.has_password and not access.spend_key(key):
        return _form(request, key, next, 403)
    if access.has_password and not check_password(request, access, password.strip()):
        return _form(request, key, next, 403, "That is not the password.", name)
    response = RedirectResponse(next if _OWN_PAGE.fullmatch(next) else "/", 303)
    token, secure = access.sessions.open(name), request.url.scheme == "https"
    response.set_cookie(access.cookie_name, token, httponly=True, samesite="lax", secure=secure)
    return response


@router.post("/logout")
async def log_out(request: Request) -> Response:
    access: Access = request.app.state.access
    access.sessions.close(request.cookies.get(access.cookie_name, ""))
    response = RedirectResponse("/", 303)
    response.delete_cookie(access.cookie_name)
    return response


def _form(
    request: Request, key: str, next: str, status: int = 200, fault: str = "", name: str = ""
) -> Response:
    access: Access = request.app.state.access
    way = "password" if access.has_password else "key" if access.is_key(key) else None
    return render(
        request, "login.html", status, way=way, key=key, next=next, fault=fault, name=name
    )
