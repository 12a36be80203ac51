"""Serve small copies of the cameras' latest pictures, which a browser may keep."""

import io
from dataclasses import dataclass
from datetime import datetime, timedelta

from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from PIL import Image

from floodeye.centre.records import SnapshotInfo, StationView
from floodeye.web.centre.context import Centre, Station
from floodeye.web.centre.wording import format_age

SIZE_PX = 224, 168
OLD_AFTER = timedelta(minutes=15)
_MAX_PIXELS = 16_000_000  # far above a snapshot, whose header could claim any size

router = APIRouter()


@dataclass(frozen=True)
class Thumbnail:
    """Where a station's newest picture is, and its age in words if it is old."""

    url: str
    age: str | None


def add_thumbnails(app: FastAPI) -> None:
    """Add the thumbnails to the centre's application."""
    app.state.thumbnails = {}  # each station's last one, with the picture that it was made from
    app.include_router(router)


def find_thumbnail(view: StationView, now: datetime) -> Thumbnail | None:
    """Describe the newest picture's thumbnail, whose address changes with the picture."""
    if (picture := _find_newest(view)) is None:
        return None
    taken = min(picture.time, picture.received)
    is_old = now - taken > OLD_AFTER or view.contact not in ("online", "sleeping")
    age = format_age(taken, now).replace("just now", "not live") if is_old else None
    return Thumbnail(f"/thumbnails/{view.id}.jpg?v={_format_version(picture)}", age)


@router.get("/thumbnails/{station}.jpg")
def get_thumbnail(request: Request, centre: Centre, view: Station, v: str = "") -> Response:
    """Return the thumbnail. It may be kept only under the address of its own version."""
    picture = _find_newest(view)
    made_from, jpeg = request.app.state.thumbnails.get(view.id, (None, None))
    if picture and picture != made_from:
        jpeg = _shrink(centre.store.snapshot(view.id, picture.camera) or b"")
        request.app.state.thumbnails[view.id] = picture, jpeg
    if picture is None or jpeg is None:
        raise HTTPException(404, f"{view.id} has sent no picture that can be shown.")
    keeping = "private, max-age=86400, immutable" if v == _format_version(picture) else "no-store"
    return Response(jpeg, media_type="image/jpeg", headers={"Cache-Control": keeping})


def _find_newest(view: StationView) -> SnapshotInfo | None:
    return max(view.pictures, key=lambda one: min(one.time, one.received), default=None)


def _format_version(picture: SnapshotInfo) -> str:
    return f"{picture.received.timestamp() * 1000:.0f}"


def _shrink(jpeg: bytes) -> bytes | None:
    small = io.BytesIO()
    try:
        with Image.open(io.BytesIO(jpeg), formats=["JPEG"]) as image:
            if image.width * image.height > _MAX_PIXELS:
                return None
            image.thumbnail(SIZE_PX)
            image.convert("RGB").save(small, "JPEG", quality=70)
    except (OSError, ValueError, Image.DecompressionBombError):
        return None
    return small.getvalue()
