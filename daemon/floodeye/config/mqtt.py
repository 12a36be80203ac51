"""`[mqtt]`: the broker."""

from urllib.parse import urlsplit

from pydantic import field_validator

from floodeye.config.base import Section

_DEFAULT_PORTS = {"mqtt": 1883}


class Mqtt(Section):
    url: str

    @field_validator("url")
    @classmethod
    def _names_a_broker(cls, url: str) -> str:
        # Neither message quotes the URL, which might hold a password.
        if "@" in url:
            raise ValueError("must not hold a user name or password")
        if not _is_broker_url(url.strip()):
            raise ValueError("must look like mqtt://HOST or mqtt://HOST:PORT")
        return url.strip()

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _DEFAULT_PORTS[parts.scheme]


def _is_broker_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        host, port = (parts.hostname or "").encode("idna"), parts.port
    except ValueError:
        return False
    extra = parts.path.strip("/") or parts.query or parts.fragment or b" " in host
    return parts.scheme in _DEFAULT_PORTS and bool(host) and port != 0 and not extra
