"""The configuration of `[[notices]]`, `[[webhooks]]`, `[[emails]]` and `[heartbeat]`.

No error message here quotes an address, which may be a secret.
"""

import re
from typing import Annotated, Literal, Protocol, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from floodeye.config.alarms import Seconds, Severity
from floodeye.config.base import Id, LocalPath, Section
from floodeye.config.services import is_loopback

MAX_TARGETS = 200
_ADDRESS = re.compile(r"[\w.!#$%&'*+/=?^`{|}~-]+@[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?", re.ASCII)
_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*", re.ASCII)
_SMTP_PORTS = {"starttls": 587, "tls": 465, "none": 25}


def check_url(secret: SecretStr) -> SecretStr:
    """Return an http or https address without surrounding space, or raise ValueError."""
    url = secret.get_secret_value().strip()
    try:
        parts = urlsplit(url)
        has_host = bool((parts.hostname or "").encode("idna"))
        is_valid = has_host and parts.scheme in ("http", "https") and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or not re.fullmatch("[!-~]+", url):
        raise ValueError("must look like https://HOST/PATH, with no spaces or accented letters")
    return SecretStr(url)


def check_exclusive(section: Section, *keys: str) -> None:
    """Raise ValueError if more than one of the keys has a value."""
    if len(given := [key for key in keys if getattr(section, key)]) > 1:
        raise ValueError(f"give {' or '.join(given)}, not both")


def _check_mail_address(text: str) -> str:
    if len(text) > 254 or not _ADDRESS.fullmatch(text.strip()):
        raise ValueError('must be one bare address, like "duty@example.org"')
    return text.strip()


def _check_host(text: str) -> str:
    host = text.strip().strip("[]").lower()
    if not _HOST.fullmatch(host):
        raise ValueError("must be a host's name or address alone, with no scheme or port")
    return host


MailAddress = Annotated[str, AfterValidator(_check_mail_address)]
MailAddresses = Annotated[
    tuple[MailAddress, ...], BeforeValidator(lambda one: [one] if isinstance(one, str) else one)
]


class NoticeTarget(Section):
    """The keys that every target of notices has."""

    id: Id
    """The target's name in the log, and the key under which its notices are queued."""
    min_severity: Severity = "watch"
    """The least severity that is sent."""
    unconfirmed: bool = True
    """With `false`, an unconfirmed alarm is sent only once it is confirmed."""
    stations: tuple[Id, ...] = Field(default=(), max_length=10_000)
    """The ids of the stations whose alarms are sent; if empty, all."""
    after_s: Seconds = 0.0
    """The target is told only once an incident has gone unacknowledged for this long."""
    every_event: bool = True
    """Whether every event of every alarm is sent, or only what changes an incident."""


class AppriseTarget(NoticeTarget):
    """A phone or a chat, reached through Apprise. Give `url`, `url_file` or `url_credential`."""

    every_event: bool = False
    """Whether every event of every alarm is sent, or only what changes an incident."""
    url: SecretStr | None = None
    """The service's Apprise address, like `ntfys://ntfy.sh/TOPIC`."""
    url_file: LocalPath | None = None
    """A file that holds the address, in place of `url`."""
    url_credential: Id | None = None
    """A systemd credential that holds the address, in place of `url`."""
    ca_file: LocalPath | None = None
    """A PEM file of the authority that signed an HTTPS server's certificate, if no public one."""
    pictures: bool = True
    """Whether the picture is attached, where the service takes one."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        _check_one_address(self)
        return self


class WebAddress(Section):
    """An HTTP address and its login."""

    ca_file: LocalPath | None = None
    """A PEM file of the authority that signed the server's certificate, if not the system's."""
    url: Annotated[SecretStr, AfterValidator(check_url)] | None = None
    """The http or https address, in which `USER:PASSWORD@` becomes a Basic login."""
    url_file: LocalPath | None = None
    """A file that holds the address, in place of `url`."""
    url_credential: Id | None = None
    """A systemd credential that holds the address, in place of `url`."""
    token_file: LocalPath | None = None
    """A file that holds a Bearer token, which needs https except on loopback."""
    token_credential: Id | None = None
    """A systemd credential that holds the token, in place of `token_file`."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        _check_one_address(self)
        check_exclusive(self, "token_file", "token_credential")
        return self


def _check_one_address(target: AppriseTarget | WebAddress) -> None:
    check_exclusive(target, "url", "url_file", "url_credential")
    if not (target.url or target.url_file or target.url_credential):
        raise ValueError("needs url, or url_file if the address is a secret")


class Webhook(NoticeTarget, WebAddress):
    """Each notice is posted as JSON. Give one of `url`, `url_file` and `url_credential`."""


class HeartbeatTarget(WebAddress):
    """The service must raise its own alarm when the calls to it stop."""

    every_s: float = Field(60, ge=1, le=86_400)
    """The time between GET requests to the service while all is well, in seconds."""


class Email(NoticeTarget):
    """A mail server, its login and the recipients."""

    host: Annotated[str, AfterValidator(_check_host)] = Field(description="the mail server")
    """The mail server's name or address."""
    port: int | None = Field(None, ge=1, le=65_535)
    """The server's port: by default 587 for `starttls`, 465 for `tls` and 25 for `none`."""
    security: Literal["starttls", "tls", "none"] = "starttls"
    """How the connection is encrypted, with no falling back to plain text."""
    ca_file: LocalPath | None = None
    """A PEM file of the authority that signed the server's certificate, if not the system's."""
    username: str | None = Field(None, min_length=1, max_length=1024)
    """The login's name, in ASCII, which needs TLS except on loopback."""
    password_file: LocalPath | None = None
    """A file that holds the login's password, in ASCII."""
    password_credential: Id | None = None
    """A systemd credential that holds the password, in place of `password_file`."""
    sender: MailAddress = Field(description="the address that the mail comes from")
    """The bare address that the mail comes from."""
    to: MailAddresses = Field(min_length=1, max_length=50, description="a list of addresses")
    """Up to 50 bare addresses, each of which gets a mail of its own."""
    pictures: bool = True
    """Whether the picture is attached."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        check_exclusive(self, "password_file", "password_credential")
        if bool(self.username) != bool(self.password_file or self.password_credential):
            raise ValueError("give both username and password_file, or neither")
        if self.security == "none" and self.username and not is_loopback(self.host):
            raise ValueError('would send its password in the clear; use security = "starttls"')
        return self

    @property
    def smtp_port(self) -> int:
        """The port that is given, or else the usual one for `security`."""
        return self.port or _SMTP_PORTS[self.security]


class NoticeTargets(Protocol):
    """The lists of targets, which a station's file and the centre's both have."""

    @property
    def notices(self) -> tuple[AppriseTarget, ...]: ...
    @property
    def webhooks(self) -> tuple[Webhook, ...]: ...
    @property
    def emails(self) -> tuple[Email, ...]: ...
