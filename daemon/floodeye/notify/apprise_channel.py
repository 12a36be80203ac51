"""Deliver a notice's sentence, link and picture to a phone or a chat, through Apprise.

The address is a secret, and Apprise and urllib3 quote it in their logs and errors. So none of their
text is passed on: only an HTTP status, and the kind of a socket's error.
"""

import logging
import pkgutil
import re
import sys
import textwrap
import threading
from contextlib import suppress
from typing import Any, NamedTuple

from apprise import AppriseAsset, NotifyFormat, NotifyType
from apprise.attachment.memory import AttachMemory
from apprise.conversion import convert_between
from apprise.plugins import N_MGR, url_to_dict

from floodeye.config.alarms import SEVERITIES, Severity
from floodeye.config.base import read_secret
from floodeye.config.notices import AppriseTarget
from floodeye.errors import ConfigError
from floodeye.notify import channels
from floodeye.notify.notice import Bulletin
from floodeye.notify.sender import DeliveryError, RejectedError
from floodeye.text import nearest


class _Service(NamedTuple):
    plugin: str
    priorities: tuple[str, ...] = ()  # in the order of SEVERITIES


_NTFY = _Service("ntfy:NotifyNtfy", ("default", "high", "max"))
_GOTIFY = _Service("gotify:NotifyGotify", ("normal", "high", "emergency"))
_PUSHOVER = _Service("pushover:NotifyPushover", ("normal", "high", "emergency"))
_RING_EVERY_S = 60  # for an emergency in Pushover, until it is answered there
# These are imported singly. To find any other, Apprise imports all of its plugins.
_SERVICES = {
    "ntfy": _NTFY,
    "ntfys": _NTFY,
    "gotify": _GOTIFY,
    "gotifys": _GOTIFY,
    "pover": _PUSHOVER,
    "slack": _Service("slack:NotifySlack"),
    "tgram": _Service("telegram:NotifyTelegram"),
    "twilio": _Service("twilio:NotifyTwilio"),
}
_LOCAL_PLUGINS = "blink1", "dbus", "glib", "gnome", "macosx", "syslog", "windows"
_ASSET = AppriseAsset(  # with no storage_path or plugin_paths, it writes and loads no file
    app_id="floodeye",
    app_desc="floodeye",
    app_url="",
    image_url_mask="",  # or each phone would fetch an icon from Apprise's site
    image_url_logo="",
    http_redirects=False,  # a redirect turns the POST into a GET, which then seems to succeed
    pgp_autogen=False,
    pem_autogen=False,
)
_BRACKETS = str.maketrans("<>[]", "()()", "*`~|\\")
_MENTION = re.compile(r"(?<![^\W_])@|@(?=everyone|here|all|channel)", re.IGNORECASE)
_EMPHASIS = re.compile(r"(?<!\w)_+|_+(?!\w)")
_LENGTH = re.compile(r"(?<=\d) (m|ft)(/h)?\b")
_SPOKEN_UNITS = {"m": "metres", "ft": "feet"}


class _Observed(threading.local):
    """What the libraries have logged in this thread since `clear`."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.has_warning = False
        self.status: int | None = None
        self.error: BaseException | None = None


_observed = _Observed()


def _observe(record: logging.LogRecord) -> bool:
    """Note the cause of a failure from a library's log record, and drop the record."""
    if record.name == "urllib3.connectionpool":
        match record.args:
            case (*_, int(status), _) if status >= 300 and str(record.msg).startswith("%s://"):
                _observed.status = status
    elif logging.WARNING <= record.levelno <= logging.ERROR:
        _observed.has_warning = True
        _observed.error = sys.exception() or _observed.error  # plugins log while they handle it
    return False


def _divert_logs() -> None:
    for name in ("apprise", "urllib3", "oauthlib", "requests_oauthlib"):
        logger = logging.getLogger(name)
        logger.propagate, logger.handlers = False, [logging.NullHandler()]
    for name, level in (("apprise", logging.WARNING), ("urllib3.connectionpool", logging.DEBUG)):
        logging.getLogger(name).setLevel(level)
        logging.getLogger(name).addFilter(_observe)


class AppriseChannel:
    """One Apprise address, which may name several recipients of one service."""

    def __init__(self, target: AppriseTarget) -> None:
        _divert_logs()
        url = target.url or read_secret(target.url_file, target.url_credential)
        assert url is not None
        self._plugin, self._settings = _parse_address(url.get_secret_value().strip())
        self._ca_file = target.ca_file
        if target.ca_file:
            channels.make_tls_context(target.ca_file)
        self._bulletin_id = ""
        self._delivered: set[str] = set()  # the parts of that bulletin that each recipient has
        self._check_settings()

    def deliver(self, bulletin: Bulletin) -> None:
        """Send the bulletin to each recipient who does not have it yet, or raise DeliveryError."""
        if bulletin.id != self._bulletin_id:
            self._bulletin_id, self._delivered = bulletin.id, set()
        plugin = self._make_plugin(bulletin.urgency, bulletin.link)
        is_call = "call" in (getattr(plugin, "method", None), getattr(plugin, "mode", None))
        title = _remove_markup(bulletin.place) if plugin.title_maxlen > 0 and not is_call else ""
        is_markdown = plugin.resolve_format(NotifyFormat.TEXT) == NotifyFormat.MARKDOWN
        room = plugin.body_maxlen - (len(title) if plugin.overflow_amalgamate_title else 0)
        parts = _write_parts(bulletin, room, is_call, is_markdown)
        picture = bulletin.picture if plugin.attachment_support else None
        for number, body in enumerate(parts, 1):
            self._track_recipients(plugin, f"{number}/{len(parts)}")
            message = {
                "title": title[: plugin.title_maxlen],
                "body": body,
                "body_format": NotifyFormat.MARKDOWN if is_markdown else NotifyFormat.TEXT,
                "notify_type": _choose_type(bulletin),
            }
            if picture and number == 1:
                attach = AttachMemory(content=picture, name="picture.jpg", mimetype="image/jpeg")
                with suppress(DeliveryError):  # the sentence must arrive even if the picture cannot
                    self._send(plugin, message | {"attach": attach})
                    continue
            self._send(plugin, message)
        self._bulletin_id = ""

    def _check_settings(self) -> None:
        _observed.clear()
        try:
            plugin = self._make_plugin("emergency", None)  # some settings are checked only then
        except Exception:  # noqa: BLE001 - its text may quote the address
            raise ConfigError(_describe_form(self._plugin)) from None
        # Apprise only warns of a recipient that it cannot read, and leaves that one out.
        if _observed.has_warning or not getattr(plugin, "topics", True):
            raise ConfigError(_describe_form(self._plugin))
        if not plugin.enabled:
            raise ConfigError(f"{plugin.service_name} needs a Python package that is not installed")
        if not plugin.verify_certificate:
            raise ConfigError("the address turns off the check of certificates; use ca_file")

    def _make_plugin(self, urgency: Severity | None, link: str | None) -> Any:
        """Set the service up for one bulletin. What the address itself sets is kept."""
        own: dict[str, Any] = {"cto": channels.TIMEOUT_S, "rto": channels.TIMEOUT_S}
        service = _SERVICES.get(self._settings["schema"])
        if service and service.priorities and urgency:
            own["priority"] = service.priorities[SEVERITIES.index(urgency)]
        if service is _NTFY and link:
            own |= {"click": link, "actions": f"view, Acknowledge, {link}"}
        if service is _PUSHOVER:
            own["interval"] = _RING_EVERY_S
        plugin = self._plugin(**own | self._settings | {"overflow": "upstream"})
        if self._ca_file:
            plugin.verify_certificate = str(self._ca_file)
        return plugin

    def _track_recipients(self, plugin: Any, part: str) -> None:
        """Make the plugin skip those who have this part. Alone, it forgets them between tries."""
        plugin.is_delivered = lambda key, *_, **__: f"{part} {key!r}" in self._delivered
        plugin.mark_delivered = lambda key, *_, **__: self._delivered.add(f"{part} {key!r}")

    def _send(self, plugin: Any, message: dict[str, Any]) -> None:
        _observed.clear()
        try:
            if plugin.notify(**message):
                return
        except Exception as error:  # noqa: BLE001 - a fault in a plugin must not end the sender
            _observed.error = error
        status, cause = _observed.status, _find_cause(_observed.error)
        if status:
            failure = channels.make_status_error(status)
        elif cause:
            failure = DeliveryError(channels.describe_error(cause))
        else:
            failure = DeliveryError(f"{plugin.service_name} did not take it; check the address")
        if len(plugin) > 1 and self._delivered:
            # It is given up after a few tries, or one wrong number would hold up all the others.
            raise RejectedError(f"only some of its recipients were reached: {failure}")
        raise failure


def _parse_address(url: str) -> tuple[Any, dict[str, Any]]:
    """Return the plugin's class for an address, and the arguments that the address gives it."""
    if url.partition("?")[0].count("://") > 1:
        raise ConfigError("has several addresses; give each a [[notices]] table of its own")
    scheme, plugin, settings = url.partition("://")[0].lower(), None, None
    with suppress(Exception):  # its text may quote the address
        if service := _SERVICES.get(scheme):
            plugin = pkgutil.resolve_name(f"apprise.plugins.{service.plugin}")
            settings = plugin.parse_url(url.replace("/#", "/%23"))
        else:
            plugin = N_MGR[scheme] if scheme in N_MGR else None  # noqa: SIM401
            settings = url_to_dict(url)  # which also knows some services' own https addresses
            plugin = N_MGR[settings["schema"]]
    if plugin is None and scheme in ("http", "https"):
        raise ConfigError(
            "the address is of no service that Apprise knows; start it with the service's name, "
            "like ntfys://HOST/TOPIC, or put it under [[webhooks]]"
        )
    if plugin is None:
        like = nearest(scheme, N_MGR.schemas()) if "://" in url else None
        advice = f"did you mean {like}://?" if like else "it must look like ntfys://ntfy.sh/TOPIC"
        raise ConfigError(f"the address is of no service that Apprise knows; {advice}")
    if plugin.__module__.rpartition(".")[2] in _LOCAL_PLUGINS:
        raise ConfigError(f"{plugin.service_name} acts on this machine alone, and is not allowed")
    if not settings:
        raise ConfigError(_describe_form(plugin))
    return plugin, settings | {"asset": _ASSET}


def _describe_form(plugin: Any) -> str:
    return (
        f"the address is not a valid one for {plugin.service_name}; check each key and recipient "
        f"in it against {plugin.setup_url}"
    )


def _write_parts(bulletin: Bulletin, room: int, is_call: bool, is_markdown: bool) -> list[str]:
    """Return the sentence and link as messages of `room` characters, broken only between words."""
    sentence, link = _remove_markup(bulletin.sentence), bulletin.link
    if is_call:
        text = _LENGTH.sub(
            lambda m: f" {_SPOKEN_UNITS[m[1]]}{' an hour' if m[2] else ''}", sentence
        )
    elif is_markdown:
        text = convert_between(NotifyFormat.TEXT, NotifyFormat.MARKDOWN, sentence)
        text += f" [Acknowledge]({link})" if link else ""
    else:
        text = f"{sentence} Acknowledge: {link}" if link else sentence
        if link and len(sentence) + len(link) < room < len(text):
            text = f"{sentence} {link}"
    width = room if room > 0 else len(text)
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)


def _remove_markup(text: str) -> str:
    """Take mentions and markup out of names. Many chats render them even in plain text."""
    return _MENTION.sub("(at)", _EMPHASIS.sub("", text.translate(_BRACKETS)))


def _choose_type(bulletin: Bulletin) -> NotifyType:
    """Choose the colour. Paging services close an alert on any type but these two alarming ones."""
    if bulletin.is_over:
        return NotifyType.SUCCESS
    return NotifyType.FAILURE if bulletin.urgency == "emergency" else NotifyType.WARNING


def _find_cause(error: BaseException | None) -> BaseException | None:
    """Return the innermost socket or TLS error behind an error, or else the error itself."""
    cause = error
    while error := error and (error.__cause__ or error.__context__):
        cause = error if isinstance(error, OSError) else cause
    return cause
