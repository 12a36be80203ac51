"""Where pages listen, which secrets open them, and who is logged in.

With a password or accounts, even looking needs a login. With neither, which only loopback allows,
looking is free and a change needs the one-time link: other users of the machine can reach loopback
too. Logins and wrong guesses are forgotten at a restart.
"""

import asyncio
import secrets
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from pydantic import SecretStr

from floodeye.config.base import read_secret
from floodeye.config.services import MIN_PASSWORD_LENGTH, ROLES, CentreWeb, Role, Web, is_loopback
from floodeye.errors import ConfigError

if TYPE_CHECKING:
    from floodeye.centre.accounts import Accounts

MAX_NAME_LENGTH = 64
MAX_IDLE_S = 12 * 3600.0  # a page that refreshes itself is never idle
MAX_SESSIONS = 1000
MAX_SESSIONS_PER_ACCOUNT = 20  # so that one person cannot push out everyone else's
GUESS_WINDOW_S = 60.0
MAX_GUESSES_PER_CLIENT = 5
MAX_GUESSES_IN_ALL = 100  # bounds an attacker who has many addresses
MAX_ACCOUNT_GUESSES_PER_CLIENT = 20  # at all names together: an office shares one address
MAX_GUESSES_PER_ACCOUNT = 20
_MAX_ACCOUNT_GUESSES = 5000  # more than can be hashed in a window


def same_secret(given: str, known: str) -> bool:
    """Compare two secrets in constant time."""
    return secrets.compare_digest(given.encode(errors="replace"), known.encode())


def _print_link(link: str) -> None:
    print(f"That login link is spent. The next one: {link}", file=sys.stderr, flush=True)


class Access:
    """The address and the secrets of one web server.

    Port 0 is any free one; `port` becomes the real one when the server starts. A centre sets
    `accounts`.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        password: SecretStr | None = None,
        on_next_link: Callable[[str], None] = _print_link,
        public_url: str | None = None,
        accounts_only: bool = False,
    ) -> None:
        if password is None and not (accounts_only or is_loopback(host)):
            raise ConfigError(
                f"Pages on {host} could be opened from other machines, so they need a password. "
                "Give a password file, or use 127.0.0.1"
            )
        if password is not None and len(password.get_secret_value()) < MIN_PASSWORD_LENGTH:
            raise ConfigError(f"The pages' password needs {MIN_PASSWORD_LENGTH} characters or more")
        self.host, self.port, self.public_url = host, port, public_url
        self.accounts: Accounts | None = None
        self.accounts_only, self.account_throttle = accounts_only, AccountThrottle()
        # Passwords are hashed one at a time in each queue, so strangers delay no known browser.
        self.known_queue, self.stranger_queue = asyncio.Lock(), asyncio.Lock()
        self.sessions, self.throttle = LoginSessions(), LoginThrottle()
        self._password, self._on_next_link = password, on_next_link
        self._key = secrets.token_urlsafe(24)

    @classmethod
    def from_config(cls, web: Web) -> Self:
        """Return the access that a `[web]` section describes, reading its password."""
        password = read_secret(web.password_file, web.password_credential)
        only = isinstance(web, CentreWeb) and web.accounts_only
        return cls(web.host, web.port, password, public_url=web.public_url, accounts_only=only)

    @property
    def has_password(self) -> bool:
        """Whether there is a shared password."""
        return self._password is not None

    @property
    def has_link(self) -> bool:
        """Whether there is a one-time login link."""
        return not (self.has_password or self.accounts_only)

    @property
    def has_accounts(self) -> bool:
        """Whether people log in to accounts of their own."""
        return self.accounts_only or bool(self.accounts and self.accounts.exist)

    @property
    def needs_login(self) -> bool:
        """Whether even looking needs a login."""
        return self.has_password or self.has_accounts

    @property
    def url(self) -> str:
        """The pages' address as seen from this machine, with no slash at the end."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"

    @property
    def link_url(self) -> str | None:
        """The pages' address for links in notices, or None while their port is not yet known."""
        if self.public_url or not self.port:
            return self.public_url
        is_everywhere = self.host in ("0.0.0.0", "::")
        return f"http://{socket.gethostname()}:{self.port}" if is_everywhere else self.url

    @property
    def login_link(self) -> str:
        """The link to print at the start. With a password, it holds no secret."""
        return f"{self.url}/login" + (f"?key={self._key}" if self.has_link else "")

    @property
    def cookie_name(self) -> str:
        """A name with the port in it, since browsers share a host's cookies among its ports."""
        return f"floodeye_{self.port}"

    def is_password(self, given: str) -> bool:
        """Tell whether there is a password and this is it. The caller must throttle guesses."""
        return self._password is not None and same_secret(given, self._password.get_secret_value())

    def is_key(self, given: str) -> bool:
        """Tell whether this is the key of the present login link."""
        return self.has_link and same_secret(given, self._key)

    def spend_key(self, given: str) -> bool:
        """Accept the login link's key once, and announce the next link."""
        if not self.is_key(given):
            return False
        self._key = secrets.token_urlsafe(24)
        self._on_next_link(self.login_link)
        return True


@dataclass(frozen=True)
class Visitor:
    """A person or program that has logged in."""

    name: str
    csrf: str | None = None  # None for a client that sends the password with each request
    role: Role = "administrator"
    via: str = "shared password"  # how they logged in, in the audit log's words
    account: str | None = None  # None if the name was only typed
    stamp: str | None = None  # the account's at login; None for a token

    def may(self, role: Role) -> bool:
        """Tell whether the visitor has this role or a higher one."""
        return ROLES.index(self.role) >= ROLES.index(role)


class LoginSessions:
    """The browsers that are logged in, by the token in their cookie."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._sessions: dict[str, tuple[Visitor, float]] = {}  # the longest idle first

    def open(self, visitor: Visitor) -> str:
        """Start a session, and return its token."""
        token = secrets.token_urlsafe(32)
        with self._lock:
            self._sessions[token] = replace(visitor, csrf=secrets.token_urlsafe(32)), self._clock()
            own = [key for key, (one, _) in self._sessions.items() if one.stamp == visitor.stamp]
            if visitor.account and len(own) > MAX_SESSIONS_PER_ACCOUNT:
                del self._sessions[own[0]]
            if len(self._sessions) > MAX_SESSIONS:
                del self._sessions[next(iter(self._sessions))]
        return token

    def find(self, token: str) -> Visitor | None:
        """Return the visitor of a session that has not expired, and restart its idle time."""
        with self._lock:
            visitor, seen_s = self._sessions.pop(token, (None, 0.0))
            if visitor is None or self._clock() - seen_s > MAX_IDLE_S:
                return None
            self._sessions[token] = visitor, self._clock()
            return visitor

    def close(self, token: str) -> None:
        """End a session, if there is one."""
        with self._lock:
            self._sessions.pop(token, None)


class LoginThrottle:
    """The last minute's wrong guesses at the shared password, by client address."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._wrong: deque[tuple[float, str]] = deque(maxlen=MAX_GUESSES_IN_ALL)

    def allows(self, client: str) -> bool:
        """Tell whether this client may try a password now."""
        with self._lock:
            recent = [who for at_s, who in self._wrong if self._clock() - at_s < GUESS_WINDOW_S]
        return len(recent) < MAX_GUESSES_IN_ALL and recent.count(client) < MAX_GUESSES_PER_CLIENT

    def record_failure(self, client: str) -> None:
        """Count a wrong password against this client."""
        with self._lock:
            self._wrong.append((self._clock(), client))

    def forgive(self, client: str) -> None:
        """Take back this client's last failure, which proved to be the password of an account."""
        with self._lock:
            if own := [guess for guess in self._wrong if guess[1] == client]:
                self._wrong.remove(own[-1])


class AccountThrottle:
    """The last minute's wrong guesses at accounts. Only the server's thread may use it.

    A client that has made no wrong guess may always try, so nobody can lock another out.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._wrong: deque[tuple[float, str, str]] = deque(maxlen=_MAX_ACCOUNT_GUESSES)

    def allows(self, client: str, name: str) -> bool:
        """Tell whether this client may try a password for this name now."""
        while self._wrong and self._clock() - self._wrong[0][0] >= GUESS_WINDOW_S:
            self._wrong.popleft()
        own = [tried for _, who, tried in self._wrong if who == client]
        return not own or (
            len(own) < MAX_ACCOUNT_GUESSES_PER_CLIENT
            and own.count(name) < MAX_GUESSES_PER_CLIENT
            and sum(tried == name for _, _, tried in self._wrong) < MAX_GUESSES_PER_ACCOUNT
        )

    def record_failure(self, client: str, name: str) -> None:
        """Count a wrong password against this client and this name, whether or not it exists."""
        self._wrong.append((self._clock(), client, name))

    def forgive(self, client: str, name: str) -> None:
        """Take back the last failure of this client at this name, which proved to be right."""
        if own := [guess for guess in self._wrong if guess[1:] == (client, name)]:
            self._wrong.remove(own[-1])
