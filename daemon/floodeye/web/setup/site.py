"""Apply the forms for the station itself: its name and place, and its page."""

import fcntl
import re
import socket
import struct
from contextlib import suppress

from floodeye.config.services import MIN_PASSWORD_LENGTH, Web, is_loopback
from floodeye.errors import UsageError
from floodeye.web.setup.draft import StationDraft, find_free_port, is_port_free
from floodeye.web.setup.settings import Form, is_bare_number, make_id, read_id, stage_password
from floodeye.web.setup.toml_edit import assign, delete_table, ensure_table

MAX_POSITION_CHARS = 100
_POSITION_MARKS = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00ba\u02da", "°")
    | dict.fromkeys("\u2032\u2019\u2018\u00b4`", "'")
    | dict.fromkeys("\u2033\u201d\u201c", '"')
    | dict.fromkeys("()[]\u200b\ufeff", " ")
)
_NUMBER = r"([0-9]{1,3}(?:\.[0-9]+)?)"
_ANGLE = re.compile(rf"([+-]?){_NUMBER}(?:[° :]+{_NUMBER}(?:[' :]+{_NUMBER})?)?[ °'\"]*")
_PAIRS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<a>[^NSEW]+?) ?(?P<p>[NSEW])[ ,;/]*(?P<b>[^NSEW]+?) ?(?P<q>[NSEW])",
        r"(?P<p>[NSEW]) ?(?P<a>[^NSEW]+?)[ ,;/]*(?P<q>[NSEW]) ?(?P<b>[^NSEW]+)",
        r"(?P<a>[^,;/]+?) ?[,;/] ?(?P<b>[^,;/]+)",
        r"(?P<a>\S+|[^°]+°[^°]*?) (?P<b>\S+|[0-9.+-]+°[^°]*)",
    )
]
_NO_POSITION = (
    "The coordinates cannot be read; give latitude and longitude, "
    "like 46.95, 7.45 or 46°57'N 7°27'E"
)
_GET_INTERFACE_ADDRESS = 0x8915  # SIOCGIFADDR


def read_position(text: str) -> tuple[float, float]:
    """Read a latitude and longitude: decimal, or in degrees, minutes and seconds."""
    plain = " ".join(text.translate(_POSITION_MARKS).upper().split()).removeprefix("GEO:")
    if "." not in plain:
        plain = re.sub(r"([0-9]+),([0-9]+)", r"\1.\2", plain)
    pairs = (one.fullmatch(plain) for one in _PAIRS if len(plain) <= MAX_POSITION_CHARS)
    if (pair := next(filter(None, pairs), None)) is None:
        raise UsageError(_NO_POSITION)
    sides = [pair.groupdict().get(key) for key in "pq"]
    first, second = _read_angle(pair["a"], sides[0]), _read_angle(pair["b"], sides[1])
    is_longitude = [side in ("E", "W") for side in sides]
    if sides[0] and is_longitude[0] == is_longitude[1]:
        raise UsageError("The coordinates need one of N and S, and one of E and W")
    latitude, longitude = (second, first) if is_longitude[0] else (first, second)
    if abs(latitude) > 90 or abs(longitude) > 180:
        raise UsageError("The latitude comes first and is at most 90°, the longitude at most 180°")
    return latitude, longitude


def _read_angle(text: str, side: str | None) -> float:
    if not (match := _ANGLE.fullmatch(text)) or (side and match[1] == "-"):
        raise UsageError(_NO_POSITION)
    parts = [part for part in match.groups()[1:] if part]
    if any("." in part for part in parts[:-1]) or any(float(part) >= 60 for part in parts[1:]):
        raise UsageError(_NO_POSITION)
    degrees = sum(float(part) / 60**index for index, part in enumerate(parts))
    return round(-degrees if match[1] == "-" or side in ("S", "W") else degrees, 7)


def set_site(draft: StationDraft, form: Form) -> None:
    """Set the station's names, place, local time zone and unit.

    In a new file, the id follows the name and the camera's clock follows the local zone, until
    either is set apart.
    """
    name, river, place, zone, id_ = (
        form.get(key, "").strip() for key in ("name", "river", "position", "zone", "id")
    )
    latitude, longitude = read_position(place) if place else (None, None)
    old, old_unit, is_new = draft.data.get("station", {}), draft.unit, draft.on_disk is None
    if id_ and id_ != old.get("id"):
        id_ = read_id(id_, "The station's id")
    elif "id" not in old or (is_new and old["id"] == make_id(old.get("name", ""), "station")):
        id_ = make_id(name, "station")
    with draft.editing() as document:
        table = ensure_table(document, "station")
        assign(table, id=id_ or old["id"], name=name or None, river=river or None)
        assign(table, latitude=latitude, longitude=longitude)
        if zone and zone != local_zone(draft):
            assign(table, local_timezone=zone)
            if is_new and old.get("timezone") == local_zone(draft):
                assign(table, timezone=zone)
        if form.get("units", old_unit) != old_unit:
            assign(table, units=form["units"])
    draft.config(cameras=[])
    if draft.unit != old_unit:
        _name_unit_in_markings(draft, old_unit)


def local_zone(draft: StationDraft) -> str:
    """Return the name of the zone in which the station shows times."""
    station = draft.data.get("station", {})
    return str(station.get("local_timezone", station.get("timezone", "UTC")))


def _name_unit_in_markings(draft: StationDraft, unit: str) -> None:
    """Write the unit after each bare level, so that it keeps its meaning under another unit."""

    def with_unit(text: str) -> str:
        return f"{text.strip().replace(',', '.')} {unit}" if is_bare_number(text) else text

    for marking in draft.markings.values():
        marking["marks"] = [[x, y, with_unit(level)] for x, y, level in marking["marks"]]
        marking["reference_level"] = with_unit(marking["reference_level"])
    draft.invalidate_pages()


def page_reach(draft: StationDraft) -> str:
    """Return who can open the station's page: `off`, `machine` or `network`."""
    if "web" not in draft.data:
        return "off"
    return "machine" if is_loopback(str(draft.data["web"].get("host", "::1"))) else "network"


def set_page(draft: StationDraft, form: Form) -> None:
    """Set or remove `[web]`. An empty password keeps the stored one."""
    reach, password, port = form.get("reach"), form.get("password", ""), form.get("port", "")
    if reach == "off":
        draft.text = delete_table(draft.text, "web")
        return
    if not re.fullmatch("[0-9]{1,5}", port.strip()) or not 0 < int(port) < 65_536:
        raise UsageError("The port is a number from 1 to 65535")
    is_in_use_by_station = int(port) == _saved_port(draft)
    if not is_in_use_by_station and not is_port_free(int(port)):
        raise UsageError(f"Port {int(port)} cannot be used; {find_free_port()} is free")
    with draft.editing() as document:
        table = ensure_table(document, "web")
        if reach != page_reach(draft):
            assign(table, host="0.0.0.0" if reach == "network" else None)
        if int(port) != table.get("port", Web().port):
            assign(table, port=int(port))
        assign(table, public_url=form.get("public_url", "").strip() or None)
        is_stored = "password_file" in table or "password_credential" in table
        if reach == "network" and (password or not is_stored):
            if len(password) < MIN_PASSWORD_LENGTH:
                raise UsageError(f"The password needs {MIN_PASSWORD_LENGTH} characters or more")
            file = stage_password(draft, "page", password)
            assign(table, password_file=file, password_credential=None)
    draft.config(web=draft.data["web"])


def _saved_port(draft: StationDraft) -> int | None:
    web = draft.saved_data.get("web")
    return None if web is None else web.get("port", Web().port)


def find_network_address() -> str | None:
    """Return the first IPv4 address of this machine's cable or Wi-Fi interfaces, if any."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _, name in socket.if_nameindex():
            if name.startswith(("en", "eth", "wl")):
                with suppress(OSError):  # it has no address
                    request = struct.pack("256s", name.encode())
                    answer = fcntl.ioctl(sock, _GET_INTERFACE_ADDRESS, request)
                    return socket.inet_ntoa(answer[20:24])
    return None
