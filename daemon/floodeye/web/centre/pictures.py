"""The routes of past pictures: list them, send one, and fetch more from a station."""

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Request, Response
from pydantic import BaseModel

from floodeye.centre.actions import READ_ONLY
from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.pictures import fetch_jpeg, list_pictures
from floodeye.centre.records import SnapshotInfo, StationView
from floodeye.centre.store import CentreStore
from floodeye.config.base import ID_PATTERN
from floodeye.errors import UsageError
from floodeye.readings import utc_text
from floodeye.remote.messages import MAX_PICTURE_REACH_S, MAX_PICTURES
from floodeye.web.centre.context import API, Centre, Station
from floodeye.web.guard import Officer, note_action
from floodeye.web.viewer import PICTURE_REACH, Picture, PictureQuery, WantedPictures, list_as_json

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; sandbox",
    "Cache-Control": "private, max-age=3600",
}
_Id = Annotated[str, Path(pattern=ID_PATTERN)]

router = APIRouter(prefix=API + "/stations/{station}")


class FetchResult(BaseModel):
    """The answer to a request for stored pictures: how many are on their way."""

    outcome: str = "done"
    message: str
    count: int


@router.get("/gauges/{gauge}/pictures")
def list_held_pictures(
    centre: Centre, view: Station, gauge: _Id, wanted: WantedPictures
) -> Response:
    """List pictures spread over a period, or the one nearest a moment. No station is asked."""
    held = _find_held(centre.store, view, gauge, wanted)
    return list_as_json(wanted.select(held), view.site.display)


@router.post("/gauges/{gauge}/pictures")
def fetch_pictures(
    request: Request, centre: Centre, view: Station, gauge: _Id, wanted: WantedPictures, by: Officer
) -> FetchResult:
    """Ask the station for those of its stored pictures that the same list lacks."""
    period = " to ".join(dict.fromkeys(map(utc_text, (wanted.start, wanted.end))))
    note_action(request, f"Asked {view.id} for stored pictures of {gauge}, {period}")
    if not centre.actions.can_sign:
        raise UsageError(READ_ONLY)
    if view.contact != "online":
        state = "asleep" if view.contact == "sleeping" else "out of contact"
        raise UsageError(f"{view.site.name} is {state}, so it cannot be asked for pictures")
    if view.status and view.status.trusted_keys is None:
        raise UsageError(f"{view.site.name} runs a version too old to send stored pictures")
    times, within_s = _find_gaps(wanted, _find_held(centre.store, view, gauge, wanted))
    count = centre.actions.request_pictures(view.id, gauge, times, within_s, by) if times else 0
    if count:
        message = f"The station is sending {count} picture{'s' if count > 1 else ''}."
    elif not times:
        message = "There are enough pictures already; choose a shorter period for more."
    else:
        message = f"The station has no {'other' if times[1:] else 'nearer'} picture."
    return FetchResult(message=message, count=count)


@router.get("/cameras/{camera}/pictures/{time_s}.jpg")
def send_picture(
    centre: Centre, view: Station, camera: _Id, time_s: Annotated[int, Path(gt=-(2**53), lt=2**53)]
) -> Response:
    """Send a camera's picture of one Unix time."""
    if (jpeg := fetch_jpeg(centre.store.database, view.id, camera, time_s)) is None:
        raise HTTPException(404, f"No picture of that time from {camera} is kept.")
    return Response(jpeg, media_type="image/jpeg", headers=_HEADERS)


def find_latest(store: CentreStore, view: StationView, gauge: str) -> Picture | None:
    """Return the latest picture from a gauge's camera or, if that is unknown, from any."""

    def shows_gauge(one: SnapshotInfo) -> bool:
        found = list_pictures(store.database, view.id, gauge, one.time, one.time)
        return any(camera == one.camera for _, camera in found)

    newest_first = sorted(view.pictures, key=lambda one: one.time, reverse=True)
    if not newest_first:
        return None
    latest = newest_first[0]
    if newest_first[1:]:
        with suppress(CentreDatabaseError):
            latest = next(filter(shows_gauge, newest_first), latest)
    url = f"{API}/stations/{view.id}/cameras/{latest.camera}/snapshot.jpg"
    time_s = math.floor(latest.time.timestamp())
    return Picture(time_s, latest.camera, f"{url}?received={latest.received.timestamp()}")


def _find_held(
    store: CentreStore, view: StationView, gauge: str, wanted: PictureQuery
) -> list[Picture]:
    return [
        Picture(time_s, camera, f"{API}/stations/{view.id}/cameras/{camera}/pictures/{time_s}.jpg")
        for time_s, camera in list_pictures(store.database, view.id, gauge, *wanted.bounds)
    ]


def _find_gaps(wanted: PictureQuery, held: Sequence[Picture]) -> tuple[list[datetime], int]:
    """Return the times at which a picture is lacking, and within how many seconds one would do."""
    start_s = wanted.start.timestamp()
    if wanted.start == wanted.end:
        nearer_s = (abs(one.time_s - start_s) - 1 for one in held)
        within_s = math.floor(min(nearer_s, default=PICTURE_REACH.total_seconds()))
        return ([wanted.start] if within_s >= 0 else []), within_s
    slot_s = (wanted.end.timestamp() - start_s) / MAX_PICTURES
    filled = {min((one.time_s - start_s) // slot_s, MAX_PICTURES - 1) for one in held}
    # Every fourth comes first, so that they still span the period if the budget ends early.
    empty = sorted(set(range(MAX_PICTURES)) - filled, key=lambda slot: (slot % 2, slot % 4, slot))
    times = [wanted.start + timedelta(seconds=(slot + 0.5) * slot_s) for slot in empty]
    return times, min(math.floor(slot_s / 2), MAX_PICTURE_REACH_S)
