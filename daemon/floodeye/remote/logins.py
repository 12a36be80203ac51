"""A new address must not be a way to send a password from the station's disk to another host."""

from collections.abc import Iterator
from urllib.parse import urlsplit

from floodeye.config.model import Config

_ENCRYPTED = ("mqtts", "wss", "rtsps", "https")


def login_problems(local: Config, merged: Config) -> Iterator[str]:
    """Each address is held to the station's own file, so no chain of changes gets further."""
    known = _guarded_addresses(local)
    for key, address in _guarded_addresses(merged).items():
        old, new = urlsplit(known.get(key, "")), urlsplit(address)
        if new.hostname not in (old.hostname, *local.remote.trusted_hosts):
            yield (
                f"{key}: would send the station's stored password to another host; first list "
                "that host under [remote] trusted_hosts in the station's own file"
            )
        elif old.scheme in _ENCRYPTED and new.scheme not in _ENCRYPTED:
            yield f"{key}: would send the station's stored password without TLS"


def _guarded_addresses(config: Config) -> dict[str, str]:
    addresses = {
        f"cameras[{camera.id}].source": str(camera.source)
        for camera in config.cameras
        if camera.password_file or camera.password_credential
    }
    if (mqtt := config.mqtt) and (mqtt.password_file or mqtt.password_credential):
        addresses["mqtt.url"] = mqtt.url
    return addresses
