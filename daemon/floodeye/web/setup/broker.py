"""Connect the station to a control centre: by the broker's fields, or by the centre's block."""

import re
import tomllib
from typing import Any

from floodeye.config.services import Mqtt
from floodeye.errors import UsageError
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.settings import Form, read_id, same_server, set_login, split_login
from floodeye.web.setup.toml_edit import assign, ensure_table

MAX_BLOCK_CHARS = 20_000
_BLOCK_KEYS = {
    "station": ("id",),
    "mqtt": ("url", "username", "ca_file"),
    "remote": ("trusted_keys",),
}
_PASTED_MARKS = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u00a0\u202f", " ")
    | dict.fromkeys("\u200b\ufeff")
)
_TOML_LINE = re.compile(r"""[\["'\]]|[\w.-]+\s*=""")
# No message quotes the block: someone may have typed the password into it.
_NO_BLOCK = "That is not the centre's block; copy all of it from the centre's Add station page"


def read_block(text: str) -> dict[str, Any]:
    """Return `url` and any of `id`, `username`, `ca_file` and `trusted_keys` from pasted TOML.

    It may have come through a mail or a chat, with words around it, `>` marks and curly quotes.
    """
    lines = (line.lstrip("> \t") for line in text.translate(_PASTED_MARKS).splitlines())
    try:
        toml = "\n".join(filter(_TOML_LINE.match, lines))
        data = tomllib.loads(toml) if len(text) <= MAX_BLOCK_CHARS else {}
    except (tomllib.TOMLDecodeError, RecursionError):
        raise UsageError(_NO_BLOCK) from None
    block = {
        key: table[key]
        for section, keys in _BLOCK_KEYS.items()
        if isinstance(table := data.get(section), dict)
        for key in keys
        if key in table
    }
    keys = block.get("trusted_keys", [])
    values = [block.get("url"), *(block.get(key, "") for key in ("id", "username", "ca_file"))]
    if not (isinstance(keys, list) and all(isinstance(one, str) for one in (*values, *keys))):
        raise UsageError(_NO_BLOCK)
    return block


def set_centre(draft: StationDraft, form: Form, authority: bytes | None) -> Mqtt:
    """Apply the form's pasted `block`, or else its broker fields, and return `[mqtt]`.

    The block's trusted keys are added to those that the station has.
    """
    if not form.get("block", "").strip():
        return _set_broker(draft, form, authority)
    block = read_block(form["block"])
    login = {key: block.get(key, "") for key in ("url", "username")}
    mqtt = _set_broker(draft, login | {"password": form.get("password", "")}, authority)
    if mqtt.username and not (mqtt.password_file or mqtt.password_credential):
        raise UsageError("Type this station's password at the broker too")
    with draft.editing() as document:
        if (name := block.get("ca_file")) and not authority:
            if not draft.is_file(name):
                raise UsageError("This broker needs its authority's certificate; upload that too")
            assign(document["mqtt"], ca_file=name)
        if "id" in block:
            assign(ensure_table(document, "station"), id=read_id(block["id"], "The block's id"))
        old = draft.data.get("remote", {}).get("trusted_keys", [])
        if new := [key for key in block.get("trusted_keys", []) if key not in old]:
            ensure_table(document, "remote")["trusted_keys"] = [*old, *new]
    return draft.config(mqtt=draft.data["mqtt"], remote=draft.data.get("remote", {})).mqtt or mqtt


def _set_broker(draft: StationDraft, form: Form, authority: bytes | None) -> Mqtt:
    """Set and return `[mqtt]`. `authority` is a private certificate authority's certificate."""
    url, user, password = split_login(form.get("url", "").strip(), form)
    if authority and (b"BEGIN CERTIFICATE" not in authority or b"PRIVATE KEY" in authority):
        raise UsageError("The authority's file must hold certificates in PEM form, and no key")
    with draft.editing() as document:
        table = ensure_table(document, "mqtt")
        moved = not same_server(table.get("url"), url)
        assign(table, url=url)
        set_login(draft, table, "mqtt", user, password, moved)
        if authority:
            assign(table, ca_file=draft.stage("broker-ca", ".pem", authority))
        elif not url.startswith(("mqtts:", "wss:")):
            assign(table, ca_file=None)
    mqtt = draft.config(mqtt=draft.data["mqtt"]).mqtt
    assert mqtt is not None
    return mqtt


def broker_url(draft: StationDraft) -> str:
    """Return the broker's address without a login, which a file not yet checked may hold."""
    scheme, separator, rest = str(draft.data.get("mqtt", {}).get("url", "")).partition("://")
    return f"{scheme}://{rest.rpartition('@')[2]}" if separator else ""
