"""The middleware: the guard, a limit on bodies, and the headers that confine a page."""

from fastapi import HTTPException, Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from floodeye.web.access import Access
from floodeye.web.guard import admit
from floodeye.web.refusals import refusal

LOGIN_BYTES = 32_768
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",  # the back button must not bring back an old level
}


class Gate:
    def __init__(self, app: ASGIApp, access: Access, max_body_bytes: int) -> None:
        self._app, self._access, self._max_body_bytes = app, access, max_body_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, send = Request(scope), _confined(send)
        limit = LOGIN_BYTES if scope["path"] == "/login" else self._max_body_bytes
        try:
            admit(request, self._access)
            declared = request.headers.get("content-length", "")
            _check_size(int(declared) if declared.isdecimal() else 0, limit)
        except HTTPException as error:
            return await refusal(request, error)(scope, receive, send)
        return await self._app(scope, _limited(receive, limit), send)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise HTTPException(413, f"That is too large: the limit is {limit / 1e6:.3g} MB.")


def _limited(receive: Receive, limit: int) -> Receive:
    """A chunked body declares no length."""
    size = 0

    async def counting() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        _check_size(size, limit)
        return message

    return counting


def _confined(send: Send) -> Send:
    async def with_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in HEADERS.items():
                headers.setdefault(name, value)
        await send(message)

    return with_headers
