"""The kinds of `source`. No message here quotes one, since it may hold a password."""

import re
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

Kind = Literal["rtsp", "http", "device", "video", "command", "inbox", "sim"]

SIMULATED = "sim:"
VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".dav"}
    | {".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".h264", ".264", ".h265", ".265", ".hevc"}
    | {".mjpg", ".mjpeg"}
)
# Also an address that has lost its scheme: taken for a folder, its password would be logged.
_ADDRESS = re.compile(r"^\s*[A-Za-z][A-Za-z0-9+.-]+:/|://|^[^/]*:.*@")
_SCHEMES: dict[str, Kind] = {"rtsp": "rtsp", "rtsps": "rtsp", "http": "http", "https": "http"}
_ESCAPES = "in a password, write / ? # @ as %2F %3F %23 %40, or use password_file"


def kind_of(source: str | tuple[str, ...]) -> Kind:
    if isinstance(source, tuple):
        return "command"
    scheme, separator, _ = source.partition("://")
    if separator and scheme in _SCHEMES:
        return _SCHEMES[scheme]
    if source.startswith(SIMULATED):
        return "sim"
    if source.startswith(("/dev/video", "/dev/v4l/")):
        return "device"
    path = Path(source)
    return "video" if path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir() else "inbox"


def is_address(source: str) -> bool:
    return bool(_ADDRESS.search(source))


def checked_address(source: str) -> str:
    scheme, _, rest = source.strip().partition("://")
    if scheme.lower() not in _SCHEMES:
        raise ValueError("an address must start with rtsp://, rtsps://, http:// or https://")
    url = f"{scheme.lower()}://{rest}"
    if not (url.isprintable() and _names_a_host(url)):
        raise ValueError(f"must look like {scheme.lower()}://HOST:PORT/PATH; {_ESCAPES}")
    return url


def _names_a_host(url: str) -> bool:
    try:
        parts = urlsplit(url)
        host, port = (parts.hostname or "").encode("idna"), parts.port
    except ValueError:
        return False
    cut_password = "@" in parts.path + parts.query + parts.fragment
    return bool(host) and b" " not in host and port != 0 and not cut_password


def checked_command(words: list[object] | tuple[object, ...]) -> tuple[str, ...]:
    command = tuple(word for word in words if isinstance(word, str) and "\0" not in word)
    if len(command) != len(words) or not command or not command[0].strip():
        raise ValueError('a command must be words in quotes, like ["rpicam-vid", "-t", "0"]')
    if is_address(command[0]) or " -" in command[0]:
        raise ValueError("a command's first word must be the program alone; no shell splits it")
    return command
