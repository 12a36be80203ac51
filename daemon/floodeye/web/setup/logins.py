"""Passwords go to private files, and only to the host that they were typed for."""

import re
from typing import Any
from urllib.parse import unquote, urlsplit

from floodeye.errors import UsageError
from floodeye.web.setup.draft import Draft
from floodeye.web.setup.editing import assign
from floodeye.web.setup.typed import Form

PASSWORD_SUFFIX = ".password"
_INLINE_PASSWORD = re.compile(r"(pass(word|wd)?|pwd|pas|token|secret)=", re.IGNORECASE)


def split_login(address: str, form: Form) -> tuple[str, str, str]:
    """The address without a login, then user and password, wherever they were typed."""
    scheme, separator, rest = address.partition("://")
    login, _, place = rest.rpartition("@")
    if not separator:
        raise UsageError("An address starts with its kind, like rtsp://, http:// or mqtts://")
    if _INLINE_PASSWORD.search(place):
        raise UsageError(
            "This address holds a password, which would end up in the station file. Use the "
            "password field; if the device takes it no other way, write the address in by hand."
        )
    user, _, password = map(unquote, login.partition(":"))
    return (
        f"{scheme.lower()}://{place}",
        user or form.get("username", "").strip(),
        password or form.get("password", ""),
    )


def same_server(one: object, other: str) -> bool:
    try:
        return urlsplit(str(one))[:2] == urlsplit(other)[:2]
    except ValueError:
        return False


def set_login(draft: Draft, table: Any, stem: str, user: str, password: str, moved: bool) -> None:
    """An empty password keeps the stored one, unless the server is now another."""
    if password and (password != password.strip() or not password.isprintable()):
        raise UsageError("A password cannot start or end with a space, or hold a line break")
    if password and not user:
        raise UsageError("A password needs a user name")
    if user and moved and not password and has_password(table):
        raise UsageError("The stored password is for another server; type the password again")
    assign(table, username=user or None)
    if password or not user:
        file = draft.stage(stem, PASSWORD_SUFFIX, f"{password}\n".encode()) if user else None
        assign(table, password_file=file, password_credential=None)


def has_password(table: Any) -> bool:
    return "password_file" in table or "password_credential" in table
