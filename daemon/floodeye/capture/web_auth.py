"""Answer an HTTP challenge. urllib's handlers know no SHA-256, which newer cameras ask for."""

import base64
import hashlib
import re
import secrets
from urllib.request import parse_http_list

from floodeye.errors import CaptureError

_HASHES = {"MD5": "md5", "SHA-256": "sha256", "SHA-512-256": "sha512_256"}
_SCHEME = re.compile(r"(\w+)(?:\s+(?!=)|$)")


class Login:
    """It sends nothing until challenged, and prefers digest to basic."""

    def __init__(self, username: str, password: str) -> None:
        self._username, self._password = username, password
        self._challenge: dict[str, str] | None = None
        self._uses = 0

    def accept(self, headers: list[str]) -> None:
        offers = [offer for header in headers for offer in _challenges(header)]
        digests = [o for o in offers if o[""] == "digest" and _hash_name(o) and _qop(o) is not None]
        usable = digests or [offer for offer in offers if offer[""] == "basic"]
        if not usable:
            raise CaptureError("it asks for a login that is neither basic nor digest")
        self._challenge, self._uses = usable[0], 0

    def headers(self, path: str) -> dict[str, str]:
        if self._challenge is None:
            return {}
        if self._challenge[""] == "digest":
            return {"Authorization": f"Digest {self._digest(self._challenge, path)}"}
        pair = base64.b64encode(f"{self._username}:{self._password}".encode()).decode()
        return {"Authorization": f"Basic {pair}"}

    def _digest(self, offer: dict[str, str], path: str) -> str:
        def hashed(*parts: str) -> str:
            return hashlib.new(_hash_name(offer), ":".join(parts).encode("latin-1")).hexdigest()

        self._uses += 1
        # Headers pass as Latin-1, which keeps the bytes of UTF-8 as they are.
        user, password = (t.encode().decode("latin-1") for t in (self._username, self._password))
        realm, nonce = offer.get("realm", ""), offer.get("nonce", "")
        count, cnonce = f"{self._uses:08x}", secrets.token_hex(8)
        key = hashed(user, realm, password)
        if offer.get("algorithm", "").lower().endswith("-sess"):
            key = hashed(key, nonce, cnonce)
        quoted = {"username": user, "realm": realm, "nonce": nonce, "uri": path}
        plain = {"algorithm": offer["algorithm"]} if "algorithm" in offer else {}
        salt = (count, cnonce, "auth") if _qop(offer) else ()
        quoted["response"] = hashed(key, nonce, *salt, hashed("GET", path))
        if salt:
            quoted["cnonce"], plain["qop"], plain["nc"] = cnonce, "auth", count
        if "opaque" in offer:
            quoted["opaque"] = offer["opaque"]
        fields = {name: _quote(value) for name, value in quoted.items()} | plain
        return ", ".join(f"{name}={value}" for name, value in fields.items())


def _challenges(header: str) -> list[dict[str, str]]:
    """Each one's parameters, with its scheme under the empty name."""
    offers: list[dict[str, str]] = []
    for item in parse_http_list(header):
        if scheme := _SCHEME.match(item):
            offers.append({"": scheme[1].lower()})
        name, _, value = item[scheme.end() if scheme else 0 :].partition("=")
        if offers and name.strip():
            offers[-1][name.strip().lower()] = value.strip().strip('"')
    return offers


def _hash_name(offer: dict[str, str]) -> str:
    return _HASHES.get(offer.get("algorithm", "MD5").upper().removesuffix("-SESS"), "")


def _qop(offer: dict[str, str]) -> bool | None:
    """Whether to send a quality of protection; None if only unknown ones are offered."""
    if "qop" not in offer:
        return False
    return "auth" in re.split(r"[,\s]+", offer["qop"]) or None


def _quote(value: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
