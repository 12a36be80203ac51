"""The pages on which administrators manage accounts, and each person their password and tokens."""

import time
from collections.abc import Callable
from datetime import datetime, tzinfo
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Depends, FastAPI, Form, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse, RedirectResponse

from floodeye.centre.accounts import MAX_LABEL_LENGTH, Account, Accounts
from floodeye.centre.passwords import MAX_ACCOUNT_NAME_LENGTH
from floodeye.config.services import MIN_PASSWORD_LENGTH, ROLES, Role
from floodeye.errors import UsageError
from floodeye.text import one_line
from floodeye.web.centre.audit import find_zone
from floodeye.web.credentials import check_account, make_visitor
from floodeye.web.guard import Administrator, LoggedIn, for_any_role, note_action
from floodeye.web.login import start_session
from floodeye.web.rendering import render

_OUTCOMES = {
    "added": "The account is made.",
    "role": "The role is changed.",
    "password": "The password is changed.",
    "disabled": "The account is disabled.",
    "enabled": "The account is enabled.",
    "deleted": "The account is deleted.",
    "revoked": "The token is revoked.",
}
_Field = Annotated[str, Form()]
_RoleField = Annotated[Role, Form()]

router = APIRouter()


def add_accounts(app: FastAPI) -> None:
    """Add accounts to the centre's application, as `app.state.accounts`."""
    app.state.accounts = app.state.access.accounts = Accounts(app.state.centre.store.database)
    app.state.templates.filters["local_time"] = _format_local_time
    app.include_router(router)


def _format_local_time(seconds: int, zone: tzinfo, pattern: str = "%Y-%m-%d %H:%M %Z") -> str:
    return datetime.fromtimestamp(seconds, zone).strftime(pattern)


async def _get_accounts(request: Request) -> Accounts:
    accounts: Accounts = request.app.state.accounts
    return accounts


_Accounts = Annotated[Accounts, Depends(_get_accounts)]


async def _find_named(name: str, _: Administrator, accounts: _Accounts) -> Account:
    if (account := accounts.find(name)) is None:
        raise HTTPException(404, "There is no such account.")
    return account


async def _find_own(request: Request, _: LoggedIn, accounts: _Accounts) -> Account:
    """Refuse a token, which could otherwise outlast its revocation by making another."""
    visitor = request.state.visitor
    if visitor.stamp is None:
        raise HTTPException(403, "Log in with your own name and password to do that.")
    return accounts.require(visitor.account)


_Named = Annotated[Account, Depends(_find_named)]
_Own = Annotated[Account, Depends(_find_own)]


@router.get("/accounts")
def show_accounts(request: Request, _: Administrator) -> Response:
    """List the accounts, with a form for a new one."""
    return _render(request, None)


@router.post("/accounts")
def add_account(
    request: Request,
    _: Administrator,
    accounts: _Accounts,
    role: _RoleField,
    name: _Field = "",
    password: _Field = "",
) -> Response:
    """Make an account."""
    note_action(request, f"Made the account {one_line(name, MAX_ACCOUNT_NAME_LENGTH)}, as {role}")
    try:
        accounts.add(name, role, password)
    except UsageError as error:
        return _refuse(request, None, error, typed={"name": name, "role": role})
    return RedirectResponse("/accounts?done=added", 303)


@router.get("/accounts/{name}")
def show_account(request: Request, account: _Named) -> Response:
    """Show an account to an administrator."""
    return _render(request, account)


@router.post("/accounts/{name}/role")
def change_role(
    request: Request, account: _Named, accounts: _Accounts, role: _RoleField
) -> Response:
    """Change an account's role."""
    note_action(request, f"Changed {account.name} from {account.role} to {role}")
    return _change(request, account, "role", lambda: accounts.set_role(account.name, role))


@router.post("/accounts/{name}/password")
def reset_password(
    request: Request, account: _Named, accounts: _Accounts, password: _Field = ""
) -> Response:
    """Give an account a new password."""
    note_action(request, f"Reset the password of {account.name}")
    return _change(
        request, account, "password", lambda: accounts.set_password(account.name, password)
    )


@router.post("/accounts/{name}/disable")
def disable_account(request: Request, account: _Named, accounts: _Accounts) -> Response:
    """Disable an account."""
    note_action(request, f"Disabled the account {account.name}")
    return _change(request, account, "disabled", lambda: accounts.set_enabled(account.name, False))


@router.post("/accounts/{name}/enable")
def enable_account(request: Request, account: _Named, accounts: _Accounts) -> Response:
    """Enable an account again."""
    note_action(request, f"Enabled the account {account.name}")
    return _change(request, account, "enabled", lambda: accounts.set_enabled(account.name, True))


@router.post("/accounts/{name}/delete")
def delete_account(request: Request, account: _Named, accounts: _Accounts) -> Response:
    """Delete an account. What it did stays in the audit log."""
    note_action(request, f"Deleted the account {account.name}")
    try:
        accounts.delete(account.name)
    except UsageError as error:
        return _refuse(request, account, error)
    return RedirectResponse("/accounts?done=deleted", 303)


@router.post("/accounts/{name}/tokens/{token}/revoke")
def revoke_token(request: Request, account: _Named, accounts: _Accounts, token: str) -> Response:
    """Revoke one of an account's tokens."""
    found = next((one for one in accounts.list_tokens(account.name) if one.id == token), None)
    if found is None:
        raise HTTPException(404, "There is no such token. It may be revoked already.")
    note_action(request, f"Revoked the token {found.label} of {account.name}")
    return _change(request, account, "revoked", lambda: accounts.revoke_token(found))


@router.get("/account")
def show_own_account(request: Request, account: _Own) -> Response:
    """Show the visitor's own account."""
    return _render(request, account)


@router.post("/account/password")
@for_any_role
async def change_own_password(
    request: Request,
    account: _Own,
    accounts: _Accounts,
    current: _Field = "",
    password: _Field = "",
    again: _Field = "",
) -> Response:
    """Change the visitor's password. Of their sessions, only this browser's goes on."""
    note_action(request, "Changed their own password")
    try:
        if password != again:
            raise UsageError("The two new passwords differ")
        if not await check_account(request, account.name, current):
            raise UsageError("The current password is wrong")
        changed = await run_in_threadpool(accounts.set_password, account.name, password)
    except UsageError as error:
        return _refuse(request, account, error)
    return start_session(request, make_visitor(changed), "/account?done=password")


@router.post("/account/tokens")
@for_any_role
def add_token(
    request: Request,
    account: _Own,
    accounts: _Accounts,
    label: _Field = "",
    role: _RoleField = "viewer",
    days: Annotated[int | None, Form()] = None,
) -> Response:
    """Make a token, and show it this once."""
    note_action(request, f"Made the token {one_line(label, MAX_LABEL_LENGTH)}, as {role}")
    try:
        secret = accounts.add_token(account.name, label, role, days)
    except UsageError as error:
        return _refuse(request, account, error)
    if not _wants_page(request):
        return JSONResponse({"token": secret})
    return _render(request, account, secret=secret)


@router.post("/account/tokens/{token}/revoke")
@for_any_role
def revoke_own_token(request: Request, account: _Own, accounts: _Accounts, token: str) -> Response:
    """Revoke one of the visitor's tokens."""
    return revoke_token(request, account, accounts, token)


def _change(request: Request, account: Account, done: str, act: Callable[[], object]) -> Response:
    """Make a change, and return to the account's page with the outcome."""
    try:
        act()
    except UsageError as error:
        return _refuse(request, account, error)
    return RedirectResponse(f"{_find_path(request, account)}?done={done}", 303)


def _refuse(request: Request, account: Account | None, error: UsageError, **more: Any) -> Response:
    """Show a browser its form again with the reason, and give a program the usual error."""
    if not _wants_page(request):
        raise error
    request.state.error = str(error)
    return _render(request, account, 400, error=str(error), **more)


def _wants_page(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "")


def _find_path(request: Request, account: Account) -> str:
    """Return the account's page: the administrators' if the request is to that, else its own."""
    return f"/accounts/{quote(account.name)}" if "name" in request.path_params else "/account"


def _render(request: Request, account: Account | None, status: int = 200, **more: Any) -> Response:
    """Render an account's page, or with None the list of them all."""
    accounts: Accounts = request.app.state.accounts
    values: dict[str, Any] = {"roles": ROLES, "min_length": MIN_PASSWORD_LENGTH, "error": None}
    values |= {"done": _OUTCOMES.get(request.query_params.get("done", ""))}
    if account is None:
        values |= {"accounts": accounts.list_accounts(), "typed": {}}
        values |= {"access": request.app.state.access}
        return render(request, "accounts.html", status, **values | more)
    values |= {"account": account, "tokens": accounts.list_tokens(account.name), "secret": None}
    values |= {"path": _find_path(request, account), "now": time.time()}
    values |= {"zone": find_zone(request.app.state.centre)}
    return render(request, "account.html", status, **values | more)
