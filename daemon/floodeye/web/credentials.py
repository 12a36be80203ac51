"""Find out who sent a request, from its cookie, its token, or a name and a password.

Nothing here touches the database, so logins go on working while that is down.
"""

import asyncio
import base64
from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network
from typing import TYPE_CHECKING

from fastapi import Request
from starlette.exceptions import HTTPException

from floodeye.centre.passwords import fold_name
from floodeye.text import one_line
from floodeye.web.access import GUESS_WINDOW_S, MAX_NAME_LENGTH, Access, Visitor, same_secret

if TYPE_CHECKING:
    from floodeye.centre.accounts import Account, Accounts

NO_ACCOUNT = " (no account)"  # no account's name has brackets
KNOWN_BROWSER_COOKIE = "floodeye_known"


def find_session(request: Request, access: Access) -> Visitor | None:
    """Return the visitor of the request's cookie, with the role that their account has now."""
    visitor = access.sessions.find(request.cookies.get(access.cookie_name, ""))
    if visitor is None or visitor.account is None:
        return visitor and _mark_typed_name(visitor, access)
    account = access.accounts.find(visitor.account) if access.accounts else None
    if account is None or account.stamp != visitor.stamp:
        return None
    return replace(visitor, role=account.role)


async def check_header(request: Request, access: Access) -> Visitor | None:
    """Return the program that sends a token or a password as its Authorization, if it is right."""
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if not access.needs_login or scheme.lower() not in ("basic", "bearer"):
        return None
    name = ""
    try:
        secret = secret.strip().encode("latin-1").decode()
        if scheme.lower() == "basic":
            name, _, secret = base64.b64decode(secret).decode().partition(":")
    except ValueError:
        return None
    if access.accounts and (token := access.accounts.use_token(secret)):
        return Visitor(token.account, None, token.role, f"token: {token.label}", token.account)
    visitor = await check_password(request, access, one_line(name, MAX_NAME_LENGTH), secret)
    return visitor and _mark_typed_name(visitor, access)


async def check_password(
    request: Request, access: Access, name: str, password: str
) -> Visitor | None:
    """Return the visitor whom a password admits, be it the shared one or their account's.

    Raises HTTPException after too many wrong ones.
    """
    client, accounts = _group_address(request), access.accounts
    may_try_shared = access.has_password and access.throttle.allows(client)
    if may_try_shared:
        if access.is_password(password):
            return Visitor(name or "api")
        access.throttle.record_failure(client)  # now, or guesses sent at once would all be tried
    # What was typed as a name may be a password, so only an account's name is ever recorded.
    claimed = accounts.find(name) if accounts else None
    request.state.failed_login = claimed.name if claimed else ""
    if name and access.has_accounts and (found := await check_account(request, name, password)):
        if may_try_shared:
            access.throttle.forgive(client)
        request.state.failed_login = None
        return make_visitor(found)
    if access.has_password and not may_try_shared:
        raise _make_throttled_error()
    return None


async def check_account(request: Request, name: str, password: str) -> "Account | None":
    """Return the enabled account that has this name and password.

    Raises HTTPException after too many wrong ones. A browser that has logged in to the account
    before has an allowance of its own, which strangers at the same address cannot use up.
    """
    access: Access = request.app.state.access
    accounts: Accounts = request.app.state.accounts
    account, mark = accounts.find(name), request.cookies.get(KNOWN_BROWSER_COOKIE, "")
    is_known = account is not None and same_secret(mark, account.browser_mark)
    client, key = (mark, mark) if is_known else (_group_address(request), fold_name(name))
    if not access.account_throttle.allows(client, key):
        raise _make_throttled_error()
    if found := accounts.recall_password(name, password):
        return found
    # Counted as wrong until it proves right, or guesses sent at once would all be tried.
    access.account_throttle.record_failure(client, key)
    async with access.known_queue if is_known else access.stranger_queue:
        found = await asyncio.to_thread(accounts.check_password, name, password)
    if found:
        access.account_throttle.forgive(client, key)
    return found


def make_visitor(account: "Account") -> Visitor:
    """Return the visitor who has given this account's password."""
    return Visitor(account.name, None, account.role, "own password", account.name, account.stamp)


def _mark_typed_name(visitor: Visitor, access: Access) -> Visitor:
    """Keep a name that was only typed from passing for an account's."""
    if visitor.account or not access.has_accounts:
        return visitor
    return replace(visitor, name=visitor.name[: MAX_NAME_LENGTH - len(NO_ACCOUNT)] + NO_ACCOUNT)


def _group_address(request: Request) -> str:
    """Return the client's address, or for IPv6 its network, all of which one client may hold."""
    host = request.client.host if request.client else ""
    try:
        address = IPv6Address(host)
    except ValueError:
        return host
    return str(address.ipv4_mapped or IPv6Network((int(address), 64), strict=False))


def _make_throttled_error() -> HTTPException:
    wait = {"Retry-After": f"{GUESS_WINDOW_S:g}"}
    return HTTPException(429, "Too many wrong passwords. Wait a minute.", wait)
