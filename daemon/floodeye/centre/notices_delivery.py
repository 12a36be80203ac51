"""What every way of passing an alarm on has in common."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from floodeye.errors import ConfigError, FloodeyeError

PATIENCE_S = 20.0


@dataclass(frozen=True)
class Bulletin:
    """A notice in words. `id` is the same at every try, so a receiver can drop repeats."""

    id: str
    subject: str
    body: str
    fields: dict[str, Any]


class DeliveryError(FloodeyeError):
    """Its text is fit for the log and the pages: it holds nothing that the far end said."""


class RejectedError(DeliveryError):
    """The far end works, but will not take this bulletin."""


class Channel(Protocol):
    def deliver(self, bulletin: Bulletin) -> None:
        """Returns once the far end has taken it, or raises DeliveryError."""


def verifying_context(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise ConfigError(f"ca_file {ca_file} is not a readable PEM certificate") from None


def cause(error: object) -> str:
    """An exception's own text may quote a URL, or a server's echo of a password."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see ca_file"
    if isinstance(error, ssl.SSLError):
        return "TLS failed; does that port speak it?"
    if isinstance(error, TimeoutError):
        return f"no answer in {PATIENCE_S:g} s"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"the exchange broke off ({type(error).__name__})"
