"""Links by which the recipient of a notice acknowledges its incident, with no login.

A link's token is the incident's id, an expiry, and a signature of those and the recipient by the
incident's own key. So it is short enough for an SMS, needs no record, and ends with the incident.
"""

import base64
import hmac
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime

from floodeye.notify.incidents import ID_CHARS, Incident

LINK_PATH = "/a/"
_TIME_BYTES, _SIGNATURE_BYTES = 5, 13  # together a multiple of 3, so Base64 needs no padding
_TOKEN = re.compile(rf"[0-9a-f]{{{ID_CHARS}}}[\w-]{{24}}", re.ASCII)


@dataclass(frozen=True)
class LinkMaker:
    """Makes links. `find_url` gives the pages' address, or None while they are not served."""

    find_url: Callable[[], str | None]
    lifetime_s: float

    def make_link(self, incident: Incident, recipient: str, now: datetime) -> str | None:
        """Return a link for one recipient, or None if there are no pages to link to."""
        token = _make_token(incident, recipient, round(now.timestamp() + self.lifetime_s))
        url = self.find_url()
        return url and f"{url}{LINK_PATH}{token}"


def read_incident_id(token: str) -> str:
    """Return the id of the incident that a token names, without checking it."""
    return token[:ID_CHARS]


def find_recipient(
    token: str, incident: Incident, recipients: Iterable[str], now: datetime
) -> str | None:
    """Return the recipient for whom a token was made, or None if it is forged or has expired."""
    if not _TOKEN.fullmatch(token):
        return None
    expires_s = int.from_bytes(base64.urlsafe_b64decode(token[ID_CHARS:])[:_TIME_BYTES])
    if now.timestamp() > expires_s:
        return None
    tokens = ((one, _make_token(incident, one, expires_s)) for one in recipients)
    return next((one for one, expected in tokens if hmac.compare_digest(token, expected)), None)


def _make_token(incident: Incident, recipient: str, expires_s: int) -> str:
    expiry = expires_s.to_bytes(_TIME_BYTES)
    signature = hmac.digest(incident.key.encode(), expiry + recipient.encode(), "sha256")
    return incident.id + base64.urlsafe_b64encode(expiry + signature[:_SIGNATURE_BYTES]).decode()
