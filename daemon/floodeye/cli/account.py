"""`floodeye account`: manage the centre's accounts, whether or not the centre is running."""

import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.cli.centre import CentreFile
from floodeye.errors import ConfigError, FloodeyeError, UsageError

if TYPE_CHECKING:
    from floodeye.centre.accounts import Accounts
    from floodeye.config.services import Role

_ROLE_HELP = "viewer, officer or administrator."
Name = Annotated[str, typer.Argument(help="The name to log in with.", show_default=False)]
PasswordFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A file with the password. [default: ask, or read stdin]"),
]

account = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Manage the control centre's accounts. A running centre follows within seconds.",
)


@account.command()
def add(
    name: Name,
    config: CentreFile,
    role: Annotated[
        str | None,
        typer.Option(help=f"{_ROLE_HELP} [default: administrator for the first, then viewer]"),
    ] = None,
    password_file: PasswordFile = None,
) -> None:
    """Make an account. Once there is one, even looking at the pages needs a login."""
    with _open_accounts(config) as (accounts, done):
        chosen = _parse_role(role or ("viewer" if accounts.exist else "administrator"))
        made = accounts.add(name, chosen, _read_password(password_file))
        done.append(f"Made the account {made.name}, as {made.role}")


@account.command()
def password(name: Name, config: CentreFile, password_file: PasswordFile = None) -> None:
    """Give an account a new password, and enable it if it is disabled."""
    with _open_accounts(config) as (accounts, done):
        found = accounts.require(name)
        accounts.set_password(name, _read_password(password_file))
        done.append(f"Reset the password of {found.name}")
        if not found.enabled:
            accounts.set_enabled(name, True)
            done.append(f"Enabled the account {found.name}")


@account.command("role")
def change_role(
    name: Name, role: Annotated[str, typer.Argument(help=_ROLE_HELP)], config: CentreFile
) -> None:
    """Change an account's role."""
    with _open_accounts(config) as (accounts, done):
        was, now = accounts.require(name), accounts.set_role(name, _parse_role(role))
        done.append(f"Changed {was.name} from {was.role} to {now.role}")


@account.command()
def disable(name: Name, config: CentreFile) -> None:
    """Disable an account, which ends its sessions and suspends its tokens."""
    with _open_accounts(config) as (accounts, done):
        done.append(f"Disabled the account {accounts.set_enabled(name, False).name}")


@account.command()
def delete(name: Name, config: CentreFile) -> None:
    """Delete an account and its tokens. What it did stays in the audit log."""
    with _open_accounts(config) as (accounts, done):
        found = accounts.require(name)
        accounts.delete(name, even_if_only=True)
        done.append(f"Deleted the account {found.name}")


@account.command("list")
def list_accounts(config: CentreFile) -> None:
    """Print each account's name, role and state, separated by tabs."""
    with _open_accounts(config) as (accounts, _):
        for one in accounts.list_accounts():
            print(one.name, one.role, "enabled" if one.enabled else "disabled", sep="\t")


@contextmanager
def _open_accounts(path: Path) -> "Iterator[tuple[Accounts, list[str]]]":
    """Yield the accounts, and a list for sentences that are then printed and audited."""
    from floodeye.centre.accounts import Accounts
    from floodeye.centre.audit import AuditEntry, AuditLog
    from floodeye.centre.config import load_centre_config
    from floodeye.centre.database import make_database, migrate
    from floodeye.config.base import read_secret

    section = load_centre_config(path).database
    try:
        secret = read_secret(section.password_file, section.password_credential)
    except ConfigError as error:  # only the service is given its credentials
        if "PGPASSWORD" not in os.environ:
            raise ConfigError(f"{error}. Or put the database's password in PGPASSWORD") from None
        secret = None
    database = make_database(section.location(), secret.get_secret_value() if secret else None)
    done: list[str] = []
    with closing(database):
        migrate(database)
        audit, user = AuditLog(database), os.environ.get("SUDO_USER") or _find_user()
        try:
            yield Accounts(database), done
        finally:
            for sentence in done:
                audit.add(AuditEntry(f"{user} (system user)", "command line", sentence))
            is_audited = audit.flush()
    for sentence in done:
        print(f"{sentence}.")
    if not is_audited:
        raise FloodeyeError("That is done, but the database did not take its audit entry")


def _find_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return str(os.getuid())


def _parse_role(text: str) -> "Role":
    from floodeye.config.services import ROLES
    from floodeye.text import quoted, suggestion

    for role in ROLES:
        if role == text.strip().lower():
            return role
    raise UsageError(f"{quoted(text)} is not a role; {suggestion(text, ROLES)}")


def _read_password(file: Path | None) -> str:
    """Read it from anywhere but the command line, which other users can see."""
    from floodeye.config.base import MAX_SECRET_BYTES, read_secret

    if secret := read_secret(file, None):
        return secret.get_secret_value()
    if not sys.stdin.isatty():
        return sys.stdin.readline(MAX_SECRET_BYTES).removeprefix("\N{BYTE ORDER MARK}")
    return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
