"""`[web]`: where pages are served, and who may see them."""

import re
from ipaddress import ip_address
from typing import Self

from pydantic import Field, field_validator, model_validator

from floodeye.config.base import Id, LocalPath, Section

_HOST_NAME = re.compile(r"[a-z0-9-]{1,63}(\.[a-z0-9-]{1,63})*")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Web(Section):
    host: str = "127.0.0.1"
    port: int = Field(8080, ge=0, le=65_535)  # 0 is any free one
    password_file: LocalPath | None = None
    password_credential: Id | None = None

    @field_validator("host")
    @classmethod
    def _is_an_address(cls, text: str) -> str:
        host = text.strip().strip("[]").lower()
        try:
            return str(ip_address(host))
        except ValueError:
            if _HOST_NAME.fullmatch(host):
                return host
        raise ValueError('must be an address alone, like "127.0.0.1", or "0.0.0.0" for all')

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if self.password_file and self.password_credential:
            raise ValueError("give password_file or password_credential, not both")
        if not (is_loopback(self.host) or self.password_file or self.password_credential):
            raise ValueError(
                "would show the pages to other machines; add password_file or password_credential"
            )
        return self
