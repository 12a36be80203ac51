"""Failures, as a page for a person and as `{"error": ...}` for a program."""

from http import HTTPStatus
from urllib.parse import quote

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.exceptions import HTTPException

from floodeye.errors import FloodeyeError, UsageError
from floodeye.web.rendering import render

FORESEEN = (HTTPException, RequestValidationError, FloodeyeError)


def refusal(request: Request, error: Exception) -> Response:
    status, message = _explain(error)
    response: Response
    if "text/html" not in request.headers.get("accept", ""):
        response = JSONResponse({"error": message.encode(errors="replace").decode()}, status)
    elif status == HTTPStatus.UNAUTHORIZED:
        return RedirectResponse(f"/login?next={quote(_way_back(request), safe='')}", 303)
    else:
        heading = HTTPStatus(status).phrase.capitalize()
        response = render(request, "error.html", status, heading=heading, message=message)
    if isinstance(error, HTTPException):
        response.headers.update(error.headers or {})
    return response


def _way_back(request: Request) -> str:
    if request.method != "GET":
        return "/"
    query = request.scope["query_string"].decode("latin-1")
    return quote(request.scope["path"]) + (f"?{query}" if query else "")


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        is_bare = error.detail == "Not Found"
        return error.status_code, "There is no such page." if is_bare else str(error.detail)
    if isinstance(error, RequestValidationError):
        # Never the value itself, which may be a password.
        faults = (f"{one['loc'][-1]}: {one['msg']}" for one in error.errors()[:5])
        return 400, "; ".join(faults)
    if isinstance(error, FloodeyeError):
        return 400 if isinstance(error, UsageError) else 503, str(error)
    return 500, "This page failed. The log says why."
