"""`[remote]`: who may run the station from afar. With no key, nobody may."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from floodeye.config.base import Section

# As in `remote.keys`, which cannot be imported without loading cryptography.
_PUBLIC_KEY = re.compile("ed25519:[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=")


def _public_key(text: str) -> str:
    # The text is not quoted: it may be a private key, pasted by mistake.
    if not _PUBLIC_KEY.fullmatch(text.strip()):
        raise ValueError("is not a public key; copy the one that `floodeye remote keygen` printed")
    return text.strip()


def _host(text: str) -> str:
    host = text.strip().strip("[]").lower()
    if not re.fullmatch(r"[\w.-]+|[0-9a-f.]*:[0-9a-f.]*:[0-9a-f:.]*", host):
        raise ValueError("must be a host's name or address alone, with no scheme, port or wildcard")
    return host


PublicKey = Annotated[str, AfterValidator(_public_key)]


class Remote(Section):
    trusted_keys: tuple[PublicKey, ...] = Field(
        default=(), max_length=32, description="public keys from `floodeye remote keygen`"
    )
    trusted_hosts: tuple[Annotated[str, AfterValidator(_host)], ...] = Field(
        default=(), max_length=32, description="other hosts that a stored password may be sent to"
    )
