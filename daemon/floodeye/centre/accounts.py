"""Personal accounts and their API tokens: stored in the database, and checked from memory."""

import hashlib
import hmac
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace

from sqlalchemy import Connection, select

from floodeye.centre.database import CentreDatabase, CentreDatabaseError
from floodeye.centre.passwords import fold_name, hash_password, validate_name, verify_password
from floodeye.centre.tables import accounts, api_tokens
from floodeye.config.services import ROLES, Role
from floodeye.errors import UsageError
from floodeye.text import one_line, quoted

MAX_ACCOUNTS = 1000
MAX_TOKENS_PER_ACCOUNT = 20
MAX_LABEL_LENGTH = 40
MAX_TOKEN_DAYS = 3650
STORE_USE_EVERY_S = 600
TOKEN_PREFIX = "floodeye_"  # lets a scanner of leaked secrets recognise one


@dataclass(frozen=True)
class Account:
    """A row of `accounts`. Its sessions end when `stamp` changes."""

    folded_name: str
    name: str
    role: Role
    password_hash: str = field(repr=False)
    stamp: str = field(repr=False)
    enabled: bool
    created: int

    @property
    def browser_mark(self) -> str:
        """A value that only browsers which have logged in to this account have been given."""
        return _digest(f"browser {self.stamp}")


@dataclass(frozen=True)
class ApiToken:
    """A row of `api_tokens`. `account` is the owner's name."""

    id: str
    digest: str = field(repr=False)
    account: str
    label: str
    role: Role
    created: int
    expires: int | None
    used: int | None


class Accounts:
    """All accounts and tokens. Every method is safe from any thread.

    Only changes and `sync` reach the database. A change raises UsageError if it is not allowed.
    """

    def __init__(self, database: CentreDatabase, clock: Callable[[], float] = time.time) -> None:
        self._database, self._clock = database, clock
        self._lock = threading.Lock()  # keeps an older load from replacing a newer one
        self._accounts: dict[str, Account] = {}  # by folded name
        self._tokens: dict[str, ApiToken] = {}  # by digest
        self._used: dict[str, int] = {}  # when each token was last used, by id
        self._proved: dict[str, bytes] = {}  # a quick hash of each password that has been right
        self._proof_key = secrets.token_bytes(32)
        self._load()

    @property
    def exist(self) -> bool:
        """Whether there is any account."""
        return bool(self._accounts)

    def list_accounts(self) -> list[Account]:
        """Return every account, by name."""
        return sorted(self._accounts.values(), key=lambda account: account.folded_name)

    def find(self, name: str) -> Account | None:
        """Return the account of this name, whatever its case, even if it is disabled."""
        return self._accounts.get(fold_name(name))

    def check_password(self, name: str, password: str) -> Account | None:
        """Return the enabled account with this password. It is slow, and as slow for any name."""
        account = self.find(name)
        is_right = verify_password(password, account.password_hash if account else None)
        if not (account and account.enabled and is_right):
            return None
        self._proved[account.folded_name] = self._make_proof(account, password)
        return account

    def recall_password(self, name: str, password: str) -> Account | None:
        """Do as `check_password` at once, but only for a password that it has accepted before."""
        account = self.find(name)
        proof = self._proved.get(fold_name(name), b"")
        is_right = account and hmac.compare_digest(proof, self._make_proof(account, password))
        return account if is_right else None

    def add(self, name: str, role: Role, password: str) -> Account:
        """Make an account."""
        name = validate_name(name)
        hashed, stamp = hash_password(password, name), secrets.token_hex(16)
        account = Account(fold_name(name), name, role, hashed, stamp, True, int(self._clock()))
        with self._changing() as connection:
            if taken := self.find(name):
                raise UsageError(f"There is already an account named {taken.name}")
            if len(self._accounts) >= MAX_ACCOUNTS:
                raise UsageError(f"There are {MAX_ACCOUNTS} accounts, the limit. Delete one")
            connection.execute(accounts.insert(), asdict(account))
        return account

    def set_password(self, name: str, password: str) -> Account:
        """Give an account a new password, which ends its sessions."""
        hashed = hash_password(password, name)
        return self._update(name, password_hash=hashed, stamp=secrets.token_hex(16))

    def set_role(self, name: str, role: Role) -> Account:
        """Change an account's role, which also caps its tokens."""
        if role != "administrator":
            return self._update(name, takes_rights=True, role=role)
        return self._update(name, role=role)

    def set_enabled(self, name: str, enabled: bool) -> Account:
        """Enable an account, or disable it, which ends its sessions and suspends its tokens."""
        if enabled:
            return self._update(name, enabled=True)
        return self._update(name, takes_rights=True, enabled=False, stamp=secrets.token_hex(16))

    def delete(self, name: str, even_if_only: bool = False) -> None:
        """Delete an account and its tokens. `even_if_only` allows a return to no accounts."""
        with self._changing() as connection:
            account = self.require(name)
            if not (even_if_only and len(self._accounts) == 1):
                self._refuse_last_administrator(account)
            connection.execute(api_tokens.delete().filter_by(account=account.name))
            connection.execute(accounts.delete().filter_by(folded_name=account.folded_name))

    def require(self, name: str) -> Account:
        """Return the account of this name, or raise UsageError."""
        if (account := self.find(name)) is None:
            raise UsageError(f"There is no account named {quoted(name)}")
        return account

    def list_tokens(self, name: str) -> list[ApiToken]:
        """Return the tokens of the account of exactly this name, newest first."""
        own = [one for one in self._tokens.values() if one.account == name]
        own.sort(key=lambda one: (-one.created, one.label))
        return [replace(one, used=self._used.get(one.id, one.used)) for one in own]

    def add_token(self, name: str, label: str, role: Role, days: int | None = None) -> str:
        """Make a token and return its secret, which is kept nowhere."""
        if not 0 < len(label := one_line(label)) <= MAX_LABEL_LENGTH:
            raise UsageError(f"Give the token a label of up to {MAX_LABEL_LENGTH} characters")
        if days is not None and not 1 <= days <= MAX_TOKEN_DAYS:
            raise UsageError(f"A token lasts 1 to {MAX_TOKEN_DAYS} days, or for ever")
        secret, now = TOKEN_PREFIX + secrets.token_hex(24), int(self._clock())
        with self._changing() as connection:
            owner = self.require(name)
            labels = [one.label for one in self.list_tokens(owner.name)]
            if ROLES.index(role) > ROLES.index(owner.role):
                raise UsageError(f"A token's role can be no higher than yours, {owner.role}")
            if label in labels:
                raise UsageError("You already have a token with that label. Choose another")
            if len(labels) >= MAX_TOKENS_PER_ACCOUNT:
                raise UsageError(f"You have {len(labels)} tokens, the limit. Revoke one")
            id_, expires = secrets.token_hex(8), days and now + days * 86_400
            token = ApiToken(id_, _digest(secret), owner.name, label, role, now, expires, None)
            connection.execute(api_tokens.insert(), asdict(token))
        return secret

    def revoke_token(self, token: ApiToken) -> None:
        """Delete a token."""
        with self._changing() as connection:
            connection.execute(api_tokens.delete().filter_by(id=token.id))

    def use_token(self, secret: str) -> ApiToken | None:
        """Return the valid token with this secret, its role capped by its owner's present one."""
        token, now = self._tokens.get(_digest(secret)), int(self._clock())
        owner = self.find(token.account) if token else None
        if not (token and owner and owner.enabled) or (token.expires and now >= token.expires):
            return None
        self._used[token.id] = now
        return replace(token, role=min(token.role, owner.role, key=ROLES.index))

    def sync(self, is_last: bool = False) -> None:
        """Take up what the command line has changed, and now and then store when tokens were used.

        While the database is down, the accounts stay as they were.
        """
        wait_s = 1 if is_last else STORE_USE_EVERY_S
        due = [
            one.id
            for one in self._tokens.values()
            if self._used.get(one.id, 0) >= (one.used or 0) + wait_s
        ]
        with suppress(CentreDatabaseError):  # the collector reports an outage
            self._load()
            if due:
                with self._changing() as connection:
                    for id_ in due:
                        row = api_tokens.update().filter_by(id=id_)
                        connection.execute(row.values(used=self._used[id_]))

    def _update(self, name: str, takes_rights: bool = False, **values: object) -> Account:
        with self._changing() as connection:
            account = self.require(name)
            if takes_rights:
                self._refuse_last_administrator(account)
            row = accounts.update().filter_by(folded_name=account.folded_name)
            connection.execute(row.values(values))
        return self.require(name)

    def _refuse_last_administrator(self, account: Account) -> None:
        able = [a for a in self._accounts.values() if a.enabled and a.role == "administrator"]
        if able == [account]:
            raise UsageError(f"{account.name} is the only administrator. Make another first")

    @contextmanager
    def _changing(self) -> Iterator[Connection]:
        """Yield a transaction in which memory is up to date, and no other process can interfere."""
        with self._lock:
            with self._database.transaction() as connection:
                if connection.dialect.name == "postgresql":
                    connection.exec_driver_sql("LOCK TABLE accounts IN EXCLUSIVE MODE")
                self._accounts, self._tokens = _read_all(connection)
                yield connection
                changed = _read_all(connection)
            self._accounts, self._tokens = changed

    def _load(self) -> None:
        database = self._database
        with self._lock, database.translating_errors(), database.autocommit.connect() as connection:
            self._accounts, self._tokens = _read_all(connection)

    def _make_proof(self, account: Account, password: str) -> bytes:
        text = f"{account.stamp} {password}"
        return hmac.digest(self._proof_key, text.encode(errors="replace"), "sha256")


def _read_all(connection: Connection) -> tuple[dict[str, Account], dict[str, ApiToken]]:
    people = {row.folded_name: Account(*row) for row in connection.execute(select(accounts))}
    return people, {row.digest: ApiToken(*row) for row in connection.execute(select(api_tokens))}


def _digest(secret: str) -> str:
    """Hash a random secret, which is too long to guess and so needs no slow hash."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
