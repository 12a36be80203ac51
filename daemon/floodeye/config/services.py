"""The sections that connect a station: `[mqtt]`, `[web]`, `[remote]` and `[homeassistant]`."""

import re
from ipaddress import ip_address
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from floodeye.config.base import Id, LocalPath, Section

Role = Literal["viewer", "officer", "administrator"]
ROLES: tuple[Role, ...] = ("viewer", "officer", "administrator")
"""Each may do all that those before it may."""
MIN_PASSWORD_LENGTH = 8

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_EXPOSED = "would show the pages to other machines; add password_file or password_credential"

_HOST_NAME = re.compile(r"[a-z0-9-]{1,63}(\.[a-z0-9-]{1,63})*")
_SITE_URL = re.compile(r"https?://([\w.-]+|\[[0-9a-f:.]+\])(:\d{1,5})?", re.ASCII | re.IGNORECASE)

# The remote package has this pattern too, but importing it would load cryptography.
_PUBLIC_KEY = re.compile("ed25519:[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=")


class Mqtt(Section):
    """The MQTT broker, and how to log in to it. See docs/mqtt.md."""

    url: str
    """`mqtt://HOST` (port 1883) or `mqtts://HOST` (8883); for WebSockets `ws://HOST` (80) or
    `wss://HOST` (443), with a path that defaults to `/mqtt`. Any may have `:PORT`, and none a user
    name or password.
    """
    username: str | None = Field(None, min_length=1, max_length=1024)
    """The login at the broker."""
    password_file: LocalPath | None = None
    """A file that holds the password. With `mqtt://` and `ws://` it is sent in the clear."""
    password_credential: Id | None = None
    """The name of a systemd credential, in place of `password_file`."""
    ca_file: LocalPath | None = None
    """The PEM certificate of the authority that signed the broker's, or the broker's own if it is
    self-signed. If unset, the system's authorities.
    """
    cert_file: LocalPath | None = None
    """A PEM client certificate."""
    key_file: LocalPath | None = None
    """The key of `cert_file`, without a passphrase. Leave it out if that file holds both."""
    backlog_per_s: float = Field(100, ge=1, le=10_000)
    """Messages a second that are sent from a backlog."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        # Neither message quotes the URL, which might hold a password.
        if "@" in url:
            raise ValueError(
                "must not hold a user name or password; use username and password_file"
            )
        if not _is_broker_url(url.strip()):
            raise ValueError(
                "must look like mqtt://HOST or mqtts://HOST:PORT, "
                "or for WebSockets ws://HOST or wss://HOST:PORT/PATH"
            )
        return url.strip()

    @model_validator(mode="after")
    def _check_login_and_tls(self) -> Self:
        if self.password_file and self.password_credential:
            raise ValueError("give password_file or password_credential, not both")
        if (self.password_file or self.password_credential) and not self.username:
            raise ValueError("has a password but no username; add one")
        if self.key_file and not self.cert_file:
            raise ValueError("has key_file but no cert_file; add the certificate of that key")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("names certificates, so its url must start with mqtts:// or wss://")
        return self

    @property
    def host(self) -> str:
        """The broker's name or address."""
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        """The broker's port, by default that of the scheme."""
        parts = urlsplit(self.url)
        return parts.port or _DEFAULT_PORTS[parts.scheme]

    @property
    def tls(self) -> bool:
        """Whether the connection is encrypted."""
        return urlsplit(self.url).scheme in ("mqtts", "wss")

    @property
    def websocket_path(self) -> str | None:
        """The path on the broker, or None unless it is reached over WebSockets."""
        parts = urlsplit(self.url)
        return (parts.path or "/mqtt") if parts.scheme in ("ws", "wss") else None


def _is_broker_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        host, port = (parts.hostname or "").encode("idna"), parts.port
    except ValueError:
        return False
    stray_path = parts.path.strip("/") and parts.scheme not in ("ws", "wss")
    extra = stray_path or parts.query or parts.fragment or " " in url
    return parts.scheme in _DEFAULT_PORTS and bool(host) and port != 0 and not extra


class Web(Section):
    """Where pages are served, and who may see them."""

    host: str = "127.0.0.1"
    """The address to listen on; `"0.0.0.0"` is every IPv4 address. Any but loopback needs a
    password.
    """
    port: int = Field(8080, ge=0, le=65_535)
    """The port to listen on. With 0 it is any free port, which the log names."""
    password_file: LocalPath | None = None
    """A file that holds the password, of 8 characters or more."""
    password_credential: Id | None = None
    """The name of a systemd credential, in place of `password_file`."""
    public_url: str | None = Field(None, max_length=200)
    """The address at which a phone reaches these pages, like `https://floods.example.org`, for the
    links in notices. If unset, the address that is listened on.
    """
    link_lifetime_s: float = Field(43_200, ge=1, le=604_800)
    """How long a notice's link can acknowledge its incident."""

    @field_validator("public_url")
    @classmethod
    def _check_public_url(cls, url: str) -> str:
        if not _SITE_URL.fullmatch(url := url.strip().rstrip("/")):
            raise ValueError("must look like https://HOST or http://HOST:PORT, with no path")
        return url

    @field_validator("host")
    @classmethod
    def _check_host(cls, text: str) -> str:
        host = text.strip().strip("[]").lower()
        try:
            return str(ip_address(host))
        except ValueError:
            if _HOST_NAME.fullmatch(host):
                return host
        raise ValueError('must be an address alone, like "127.0.0.1", or "0.0.0.0" for all')

    @model_validator(mode="after")
    def _check_password(self) -> Self:
        if self.password_file and self.password_credential:
            raise ValueError("give password_file or password_credential, not both")
        self._check_logins(bool(self.password_file or self.password_credential))
        return self

    def _check_logins(self, has_password: bool) -> None:
        if not (has_password or is_loopback(self.host)):
            raise ValueError(_EXPOSED)


class CentreWeb(Web):
    """A station's keys for its pages, and one more. See docs/access.md."""

    accounts_only: bool = False
    """Admit personal accounts alone, with no shared password and no login link. Any `host` is then
    allowed. Make the first account with `floodeye account add`.
    """

    def _check_logins(self, has_password: bool) -> None:
        if has_password and self.accounts_only:
            raise ValueError("has a shared password and accounts_only; remove one")
        if not (has_password or self.accounts_only or is_loopback(self.host)):
            raise ValueError(f"{_EXPOSED}, or set accounts_only = true")


def is_loopback(host: str) -> bool:
    """Tell whether a name or address means this machine alone. No name is looked up."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _validate_public_key(text: str) -> str:
    # The text is not quoted: it may be a private key, pasted by mistake.
    if not _PUBLIC_KEY.fullmatch(text.strip()):
        raise ValueError("is not a public key; copy the one that `floodeye remote keygen` printed")
    return text.strip()


def _validate_host(text: str) -> str:
    host = text.strip().strip("[]").lower()
    if not re.fullmatch(r"[\w.-]+|[0-9a-f.]*:[0-9a-f.]*:[0-9a-f:.]*", host):
        raise ValueError("must be a host's name or address alone, with no scheme, port or wildcard")
    return host


PublicKey = Annotated[str, AfterValidator(_validate_public_key)]


class Remote(Section):
    """Who may control the station from afar. It cannot be changed remotely. See docs/remote.md."""

    trusted_keys: tuple[PublicKey, ...] = Field(
        default=(), max_length=32, description="public keys from `floodeye remote keygen`"
    )
    """Public keys from `floodeye remote keygen`. With none, the station subscribes to nothing and
    runs on its own file alone.
    """
    trusted_hosts: tuple[Annotated[str, AfterValidator(_validate_host)], ...] = Field(
        default=(), max_length=32, description="other hosts that a stored password may be sent to"
    )
    """Hosts, besides those in this file, that a remote change may send a stored password to. List a
    standby broker before you leave the site.
    """


class HomeAssistant(Section):
    """How the station announces itself to Home Assistant. See docs/integrations.md."""

    discovery_prefix: str = Field(default="homeassistant", max_length=128)
    """The discovery prefix, as set in Home Assistant's MQTT integration."""
    expire_after_s: float | None = Field(default=None, ge=1, le=604_800)
    """The age at which a reading is no longer shown; if unset, 3 times `every_s`, and at least 300.
    Raise it for a camera that uploads late.
    """

    @field_validator("discovery_prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_.-]+(/[A-Za-z0-9_.-]+)*", prefix):
            raise ValueError('must be a topic without wildcards or spaces, like "homeassistant"')
        if prefix.partition("/")[0] == "floodeye":
            raise ValueError('lies among the stations\' own topics; use "homeassistant"')
        return prefix
