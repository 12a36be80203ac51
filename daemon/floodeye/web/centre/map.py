"""Serve what the map needs: its offline background, and leave to load tiles."""

import json

from fastapi import FastAPI, Request, Response

from floodeye.centre.map_config import MapSection, read_background
from floodeye.web.guard import SECURITY_HEADERS


def add_map(app: FastAPI, section: MapSection) -> None:
    """Read the background once, and serve it at /map.json."""
    shapes = read_background(section.background_file) if section.background_file else []
    app.state.map_background = json.dumps(shapes, separators=(",", ":")).encode()
    app.add_api_route("/map.json", serve_background)


def serve_background(request: Request) -> Response:
    """Return the rivers and borders that are drawn under the stations."""
    headers = {"Cache-Control": "private, max-age=600"}
    return Response(request.app.state.map_background, 200, headers, "application/json")


def allow_tiles(page: Response, section: MapSection) -> Response:
    """Let one page load pictures from the tile server, if there is one, and return the page."""
    if section.tile_origin:
        policy = SECURITY_HEADERS["Content-Security-Policy"]
        allowed = policy.replace("img-src ", f"img-src {section.tile_origin} ")
        page.headers["Content-Security-Policy"] = allowed
    return page
