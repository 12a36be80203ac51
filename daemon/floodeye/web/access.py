"""Where pages listen, and what opens them.

With a password, even looking needs a login. Without one, which only loopback allows, looking is
free and a change needs the one-time link: other users of the machine can reach loopback too.
"""

import secrets
import sys
from collections.abc import Callable
from typing import Self

from pydantic import SecretStr

from floodeye.config.secrets import read_secret
from floodeye.config.web import Web, is_loopback
from floodeye.errors import ConfigError
from floodeye.web.sessions import Sessions, Throttle

SHORTEST_PASSWORD = 8


def same_secret(given: str, known: str) -> bool:
    return secrets.compare_digest(given.encode(errors="replace"), known.encode())


def _print_link(link: str) -> None:
    print(f"That login link is spent. The next one: {link}", file=sys.stderr, flush=True)


class Access:
    """Port 0 is any free one; `serving` then sets `port` to the one it got."""

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        password: SecretStr | None = None,
        on_next_link: Callable[[str], None] = _print_link,
    ) -> None:
        if password is None and not is_loopback(host):
            raise ConfigError(
                f"Pages on {host} could be opened from other machines, so they need a password. "
                "Give a password file, or use 127.0.0.1"
            )
        if password is not None and len(password.get_secret_value()) < SHORTEST_PASSWORD:
            raise ConfigError(f"The pages' password needs {SHORTEST_PASSWORD} characters or more")
        self.host, self.port = host, port
        self.sessions, self.throttle = Sessions(), Throttle()
        self._password, self._on_next_link = password, on_next_link
        self._key = secrets.token_urlsafe(24)

    @classmethod
    def from_config(cls, web: Web) -> Self:
        return cls(web.host, web.port, read_secret(web.password_file, web.password_credential))

    @property
    def has_password(self) -> bool:
        return self._password is not None

    @property
    def url(self) -> str:
        """As seen from this machine, with no slash at the end."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"

    @property
    def login_link(self) -> str:
        """To print at the start. With a password, it holds no secret."""
        return f"{self.url}/login" + ("" if self.has_password else f"?key={self._key}")

    @property
    def cookie_name(self) -> str:
        """Browsers share a host's cookies among its ports."""
        return f"floodeye_{self.port}"

    def is_password(self, given: str) -> bool:
        return self._password is not None and same_secret(given, self._password.get_secret_value())

    def is_key(self, given: str) -> bool:
        return not self.has_password and same_secret(given, self._key)

    def spend_key(self, given: str) -> bool:
        if not self.is_key(given):
            return False
        self._key = secrets.token_urlsafe(24)
        self._on_next_link(self.login_link)
        return True
