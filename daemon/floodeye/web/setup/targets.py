"""Add, change and test the targets of notices. Addresses and passwords go to private files."""

import re
import secrets
from typing import Any
from urllib.parse import urlsplit

from floodeye.config.errors import Problem
from floodeye.errors import UsageError
from floodeye.notify.routes import Route, make_routes
from floodeye.web.setup.draft import TARGET_SECTIONS, StationDraft
from floodeye.web.setup.settings import ADDRESS_SUFFIX, Form, make_id, read_number, set_login
from floodeye.web.setup.toml_edit import assign, ensure_entry

NTFY_SERVER = "https://ntfy.sh"
MAX_ADDRESS_CHARS = 4000
_TOPIC = re.compile(r"[A-Za-z0-9_-]{1,64}")
_EASY_CHARACTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # none that looks like another


def suggest_secret() -> str:
    """Return 79 random bits that are easy to type on a phone, like `k3mw-8xpq-2hvd-n7ra`."""
    groups = ("".join(secrets.choice(_EASY_CHARACTERS) for _ in range(4)) for _ in range(4))
    return "-".join(groups)


def list_targets(draft: StationDraft) -> list[tuple[str, dict[str, Any]]]:
    """Return each target's section and table."""
    return [(section, one) for section in TARGET_SECTIONS for one in draft.data.get(section, [])]


def set_target(draft: StationDraft, form: Form) -> tuple[str, str]:
    """Add a target of the form's `kind`, or change when an existing `target` is told.

    Returns its section and id.
    """
    kind, id_ = form.get("kind"), form.get("target", "")
    section = form.get("section", "") if id_ else "emails" if kind == "email" else "notices"
    check_section(section)
    old = draft.entry(section, id_) if id_ else {}
    after_s = _read_delay_s(form.get("after_min", ""))
    severity = form.get("min_severity", "watch")
    id_ = id_ or _unused_id(draft, form.get("name", ""), "mail" if kind == "email" else "phone")
    with draft.editing() as document:
        table = ensure_entry(document, section, id_)
        if not old and kind == "email":
            _set_mail_keys(draft, table, form)
        elif not old:
            address = _read_ntfy_address(form) if kind == "ntfy" else _read_address(form)
            file = draft.stage(f"notices-{id_}", ADDRESS_SUFFIX, f"{address}\n".encode())
            assign(table, url_file=file)
        if severity != old.get("min_severity", "watch"):
            assign(table, min_severity=severity)
        if form.get("after_min", "") != delay_text(old):
            assign(table, after_s=after_s or None)
    draft.config(**{section: [draft.entry(section, id_)]})
    if not old:  # an older one's secret may be readable only by the station
        open_routes(draft, section, id_)
    return section, id_


def check_section(section: str) -> None:
    """Raise UsageError unless `[[section]]` holds targets."""
    if section not in TARGET_SECTIONS:
        raise UsageError("There is no such target; load the page again")


def delay_text(table: dict[str, Any]) -> str:
    """Return a target's `after_s` in minutes, as its field shows it."""
    after_s = table.get("after_s")
    return f"{after_s / 60:g}" if after_s and isinstance(after_s, int | float) else ""


def open_routes(draft: StationDraft, section: str, id_: str) -> list[Route]:
    """Return a target's routes, contacting nothing. Raises UsageError if it cannot be used."""
    problems: list[Problem] = []
    routes = make_routes(draft.config(**{section: [draft.entry(section, id_)]}), problems)
    if problems:
        raise UsageError("\n".join(one.message for one in problems))
    return routes


def _read_delay_s(text: str) -> int:
    minutes = read_number(text, "The wait") if text.strip() else 0
    if not 0 <= minutes <= 1440:
        raise UsageError("The wait is from 0 to 1440 minutes")
    return round(minutes * 60)


def _unused_id(draft: StationDraft, name: str, otherwise: str) -> str:
    taken, stem = {one["id"] for _, one in list_targets(draft)}, make_id(name, otherwise)
    names = (stem, *(f"{stem}-{number}" for number in range(2, len(taken) + 2)))
    return next(one for one in names if one not in taken)


def _read_ntfy_address(form: Form) -> str:
    topic, server = form.get("topic", "").strip(), form.get("server", "").strip() or NTFY_SERVER
    if not _TOPIC.fullmatch(topic):
        raise UsageError("A topic takes up to 64 plain letters, digits, - and _")
    try:
        parts = urlsplit(server if "://" in server else f"https://{server}")
        is_server = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_server = False
    if not is_server or parts.path.strip("/") or parts.query or " " in server:
        raise UsageError("The server must look like https://HOST or http://HOST:PORT")
    # Without the mode, Apprise takes a host name that it dislikes for a topic at ntfy.sh.
    scheme = "ntfys" if parts.scheme == "https" else "ntfy"
    return f"{scheme}://{parts.netloc}/{topic}?mode=private"


def _read_address(form: Form) -> str:
    address = form.get("address", "").strip().strip("\"'`<>")
    if "://" not in address or not address.isprintable() or len(address) > MAX_ADDRESS_CHARS:
        raise UsageError("Paste one Apprise address, like tgram://BOT_TOKEN/CHAT_ID")
    return address


def _set_mail_keys(draft: StationDraft, table: Any, form: Form) -> None:
    to = re.findall(r"[^\s,;<>]+@[^\s,;<>]+", form.get("to", ""))
    server, user = form.get("host", "").strip(), form.get("username", "").strip()
    if not (to and server):
        raise UsageError("Give an address to mail to, and the mail server")
    host, port = server, None
    if match := re.fullmatch(r"([^:]+|\[.+\]):([0-9]{1,5})", server):
        host, port = match[1], int(match[2])
    security = form.get("security") or ("tls" if port == 465 else "starttls")
    sender = form.get("sender", "").strip() or (user if "@" in user else to[0])
    assign(table, host=host, port=port, security=security, sender=sender)
    table["to"] = to
    set_login(draft, table, f"emails-{table['id']}", user, form.get("password", ""), moved=False)
