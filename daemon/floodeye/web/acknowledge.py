"""The page behind a notice's link, where its recipient acknowledges an incident with no login.

Opening it changes nothing, since mail scanners and chat previews open every link.
"""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Annotated, Protocol, Self

from fastapi import APIRouter, Form, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from floodeye.display import Site
from floodeye.notify.incidents import Incident
from floodeye.notify.links import LINK_PATH, find_recipient, read_incident_id
from floodeye.notify.notice import AlarmEntry, Situation, write_bulletin
from floodeye.text import one_line
from floodeye.web.guard import note_action
from floodeye.web.rendering import render

_MAX_TYPED_CHARS, _MAX_BY_CHARS = 30, 80
_EXPIRED = "This link has expired, or its alarm is over. Log in to see the station."


@dataclass(frozen=True)
class LinkedIncident:
    """An open incident, with what its page shows. `sentence` is its present state in words."""

    station: str
    place: Site  # `site` is the pages' own title in every template
    incident: Incident
    sentence: str
    picture: bytes | None

    @classmethod
    def describe(cls, entry: AlarmEntry, incident: Incident, situation: Situation) -> Self:
        """Make one from the entry that `describe_incident` gives."""
        present = replace(entry, update=None)  # the page is no reminder
        sentence = write_bulletin(present, situation, None, entry.received).sentence
        return cls(entry.station, situation.site, incident, sentence, situation.picture)


class IncidentSource(Protocol):
    """The centre or the station whose incidents these are."""

    def list_recipients(self) -> list[str]:
        """Return the `recipient` of every route that has one."""

    def find_incident(self, incident_id: str) -> LinkedIncident | None:
        """Return the open incident of this id, if any."""

    def acknowledge(self, station: str, incident_id: str, round_: int, by: str) -> object:
        """Acknowledge an incident as it was in a round, or raise FloodeyeError."""


def make_link_router(source: IncidentSource) -> APIRouter:
    """Return the routes. The application must have `LINK_PATH` among its `open_prefixes`."""
    router = APIRouter(prefix=LINK_PATH.rstrip("/"))

    def follow(token: str) -> tuple[LinkedIncident, str]:
        found, now = source.find_incident(read_incident_id(token)), datetime.now(UTC)
        recipient = found and find_recipient(token, found.incident, source.list_recipients(), now)
        if not (found and recipient):
            raise HTTPException(410, _EXPIRED)
        return found, recipient

    @router.get("/{token}")
    def show_incident(request: Request, token: str) -> Response:
        """Show the incident as it is now, which may be worse than the notice said."""
        found, _ = follow(token)
        return render(request, "acknowledge.html", link=LINK_PATH + token, **vars(found))

    @router.get("/{token}/picture.jpg")
    def get_picture(token: str) -> Response:
        """Return the incident's picture."""
        if (picture := follow(token)[0].picture) is None:
            raise HTTPException(404, "This alarm has no picture.")
        return Response(picture, media_type="image/jpeg")

    @router.post("/{token}")
    def acknowledge_incident(
        request: Request,
        token: str,
        round_: Annotated[int, Form(alias="round")],
        name: Annotated[str, Form()] = "",
    ) -> Response:
        """Acknowledge the incident as the page showed it."""
        found, recipient = follow(token)
        typed = one_line(name, _MAX_TYPED_CHARS)
        by = one_line(f"{typed} ({recipient})" if typed else recipient, _MAX_BY_CHARS)
        what = f"the {found.incident.severity} at {found.station}"
        note_action(request, f"Acknowledged {what} by link", by, found.station)
        source.acknowledge(found.station, found.incident.id, round_, by)
        return RedirectResponse(LINK_PATH + token, 303)

    return router
