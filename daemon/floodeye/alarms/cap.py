"""Alarm events as messages of the Common Alerting Protocol 1.2, and an Atom feed of them.

See docs/integrations.md.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from floodeye.alarms.wording import KIND_WORDS
from floodeye.config.alarms import Cap
from floodeye.readings import STORAGE_FIELDS, utc_text

NAMESPACE = "urn:oasis:names:tc:emergency:cap:1.2"
_SEVERITIES = {"watch": "Moderate", "warning": "Severe", "emergency": "Extreme"}
_PARAMETERS = (
    "station",
    "alarm",
    "kind",
    "gauge",
    "level_m",
    "threshold_m",
    "rate_m_per_h",
    "significant_height_m",
    *STORAGE_FIELDS,
    *("discharge_m3_s", "discharge_source", "threshold_m3_s", "velocity_m_s", "threshold_m_s"),
)
_PUBLIC_PARAMETERS = ("station", "level_m", "range", "threshold_m")
_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_HEADLINE_CHARS = 160  # as the standard suggests


@dataclass(frozen=True)
class PublicWording:
    """What a message for the public says, in place of the event's words for operators."""

    headline: str
    description: str
    area: str
    circle: str | None  # `LATITUDE,LONGITUDE RADIUS_KM`
    web: str


@dataclass(frozen=True)
class Alert:
    """A CAP message. `event` is an alarm event's payload; `references` are those it replaces."""

    identifier: str
    sent: datetime
    event: Mapping[str, Any]
    references: tuple[str, ...] = ()
    withdrawn: bool = False  # the alarm is gone, which says nothing about the water
    public: PublicWording | None = None

    @property
    def is_open(self) -> bool:
        """Whether it warns of something that is still going on."""
        return self.event["state"] == "raised" and not self.withdrawn

    @property
    def is_technical(self) -> bool:
        """Whether it is about the station rather than the water."""
        return not (self.event["kind"] in KIND_WORDS or self.event.get("exercise") or self.public)

    def reference(self, cap: Cap) -> str:
        """Return the text by which a later message refers to this one."""
        return f"{_sender(self, cap)},{self.identifier},{_time(self.sent)}"


def to_xml(alert: Alert, cap: Cap) -> bytes:
    """Write an alert as a CAP document."""
    root = Element("alert", xmlns=NAMESPACE)
    _fill(root, _heading(alert, cap).items())
    if not alert.withdrawn:
        info = _fill(SubElement(root, "info"), _info(alert, cap).items())
        for name in _PUBLIC_PARAMETERS if alert.public else _PARAMETERS:
            if (value := alert.event.get(name)) is not None:
                _fill(SubElement(info, "parameter"), [("valueName", name), ("value", str(value))])
        _fill(SubElement(info, "area"), _area(alert, cap).items())
    return bytes(tostring(root, encoding="UTF-8", xml_declaration=True))


def to_atom(alerts: Iterable[Alert], title: str, author: str, home: str, now: datetime) -> bytes:
    """Write the Atom feed `home`/cap.atom, which links each alert at `home`/cap/IDENTIFIER.xml."""
    newest_first = sorted(alerts, key=lambda alert: alert.sent, reverse=True)
    updated = newest_first[0].sent if newest_first else now
    url, feed = f"{home}/cap.atom", Element("feed", xmlns="http://www.w3.org/2005/Atom")
    _fill(feed, {"id": url, "title": title, "updated": utc_text(updated)}.items())
    _fill(SubElement(feed, "author"), [("name", author)])
    SubElement(feed, "link", rel="self", type="application/atom+xml", href=url)
    SubElement(feed, "link", rel="alternate", type="text/html", href=home)
    for alert in newest_first:
        url, entry = f"{home}/cap/{alert.identifier}.xml", SubElement(feed, "entry")
        texts = {"title": _headline(alert), "summary": _description(alert)}
        _fill(entry, ({"id": url, "updated": utc_text(alert.sent)} | texts).items())
        SubElement(entry, "link", rel="alternate", type="application/cap+xml", href=url)
    return bytes(tostring(feed, encoding="UTF-8", xml_declaration=True))


def _heading(alert: Alert, cap: Cap) -> dict[str, str | None]:
    status = _status(alert)
    is_public = alert.public or (cap.scope == "public" and status == "Actual")
    notes = {"Exercise": "An exercise: there is no danger.", "Test": "A simulated river."}
    withdrawal = "The alarm was removed or redefined. The danger may not have passed."
    return {
        "identifier": alert.identifier,
        "sender": _sender(alert, cap),
        "sent": _time(alert.sent),
        "status": status,
        "msgType": "Cancel" if alert.withdrawn else "Update" if alert.references else "Alert",
        "scope": "Public" if is_public else "Restricted",
        "restriction": None if is_public else "For the station's operators",
        "note": withdrawal if alert.withdrawn else notes.get(status),
        "references": " ".join(alert.references),
    }


def _info(alert: Alert, cap: Cap) -> dict[str, str | None]:
    event, is_water = alert.event, not alert.is_technical
    onset = event["forecast"]["expected"] if "forecast" in event else event["time"]
    return {
        "language": "en",
        "category": "Met" if is_water else "Infra",
        "event": _hazard(alert),
        "responseType": ("Monitor" if is_water else "Assess") if alert.is_open else "AllClear",
        "urgency": _urgency(alert),
        "severity": _SEVERITIES[event["severity"]] if is_water and alert.is_open else "Minor",
        "certainty": _certainty(alert),
        "onset": _time(datetime.fromisoformat(onset)) if alert.is_open else None,
        "expires": _time(alert.sent + timedelta(seconds=cap.expires_s)),
        "senderName": cap.sender_name,
        "headline": _headline(alert)[:_HEADLINE_CHARS],
        "description": _description(alert),
        "instruction": cap.instruction if alert.is_open and _status(alert) == "Actual" else None,
        "web": alert.public.web if alert.public else None,
    }


def _area(alert: Alert, cap: Cap) -> dict[str, str | None]:
    station = f"At station {alert.event['station']}"
    if alert.is_technical:
        return {"areaDesc": station}
    ring = [*cap.polygon]
    if ring and ring[0] != ring[-1]:
        ring.append(ring[0])
    polygon = " ".join(f"{latitude:.6f},{longitude:.6f}" for latitude, longitude in ring)
    if public := alert.public:
        shape: dict[str, str | None] = (
            {"polygon": polygon} if polygon else {"circle": public.circle}
        )
        return {"areaDesc": cap.area or public.area, **shape}
    return {"areaDesc": cap.area or station, "polygon": polygon}


def _description(alert: Alert) -> str:
    if alert.public:
        return alert.public.description
    return f"{alert.event['message']} (As of {alert.event['time']}.)"


def _status(alert: Alert) -> str:
    if alert.event.get("exercise"):
        return "Exercise"
    if alert.event.get("simulated"):
        return "Test"
    return "System" if alert.is_technical else "Actual"


def _urgency(alert: Alert) -> str:
    if not alert.is_open or alert.event.get("past"):
        return "Past"
    return "Expected" if alert.is_technical or "forecast" in alert.event else "Immediate"


def _certainty(alert: Alert) -> str:
    if not alert.is_open:
        return "Observed"
    if not alert.event.get("confirmed", True):
        return "Possible"
    return "Likely" if "forecast" in alert.event else "Observed"


def _hazard(alert: Alert) -> str:
    if words := KIND_WORDS.get(alert.event["kind"]):
        return words.hazard
    if alert.public:
        return "Water alarm"
    return "Test alarm" if alert.event.get("exercise") else "Station fault"


def _headline(alert: Alert) -> str:
    if alert.public:
        return alert.public.headline
    mark = {"Exercise": "EXERCISE. ", "Test": "SIMULATED. "}.get(_status(alert), "")
    mark += "PAST. " if alert.event.get("past") else ""
    unconfirmed = ", unconfirmed" if _certainty(alert) == "Possible" else ""
    state = f"{alert.event['severity']}{unconfirmed}" if alert.is_open else "alarm cleared"
    return f"{mark}{_hazard(alert)} at {alert.event['station']}: {state} ({alert.event['alarm']})"


def _sender(alert: Alert, cap: Cap) -> str:
    return cap.sender or f"floodeye.{alert.event['station']}"


def _time(time: datetime) -> str:
    """CAP has no `Z` and no fraction, and spells UTC with a minus."""
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S-00:00")


def _fill(parent: Element, children: Iterable[tuple[str, str | None]]) -> Element:
    for tag, text in children:
        if text:
            SubElement(parent, tag).text = _NOT_XML.sub("\ufffd", text)
    return parent
