"""Deliver a bulletin as an e-mail or as JSON to a webhook, and open the channels of any target.

A channel reads its secrets and certificates when it is made, so that a mistake shows before a
flood. No error quotes a webhook's address, which may be a secret, or anything a server said.
"""

import base64
import html
import json
import re
import smtplib
import ssl
from collections.abc import Iterator
from contextlib import closing, suppress
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import formatdate
from pathlib import Path
from urllib.parse import SplitResult, unquote_to_bytes, urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx

from floodeye import __version__
from floodeye.config.base import read_secret
from floodeye.config.notices import (
    AppriseTarget,
    Email,
    NoticeTarget,
    WebAddress,
    Webhook,
    check_url,
)
from floodeye.config.services import is_loopback
from floodeye.errors import ConfigError
from floodeye.notify.notice import Bulletin
from floodeye.notify.routes import Channel
from floodeye.notify.sender import DeliveryError, RejectedError

TIMEOUT_S = 20.0  # for each step of an exchange
_MAIL_POLICY = SMTP.clone(cte_type="7bit")  # which every relay carries
_QUOTA = re.compile(
    r"5\.4\.5|5\.2\.2|quota|limit|exceed|too many|throttl|mailbox.*full", re.IGNORECASE
)
_REJECTING_STATUSES = (400, 413, 422)


def open_channels(target: NoticeTarget) -> Iterator[tuple[str, str | None, Channel]]:
    """Yield for each queue of a target its name, its recipient if a person, and its channel."""
    if isinstance(target, AppriseTarget):
        from floodeye.notify.apprise_channel import AppriseChannel

        yield f"notice {target.id}", target.id, AppriseChannel(target)
    elif isinstance(target, Webhook):
        yield f"webhook {target.id}", None, WebhookChannel(target)
    elif isinstance(target, Email):
        for address in dict.fromkeys(target.to):
            yield f"e-mail {target.id} to {address}", address, MailChannel(target, address)


class MailChannel:
    """E-mail to one recipient, so that a full mailbox is noticed and delays no other."""

    def __init__(self, target: Email, recipient: str) -> None:
        self._target, self._recipient = target, recipient
        self._domain = target.sender.rpartition("@")[2]
        self._tls = make_tls_context(target.ca_file)
        self._password = read_secret(target.password_file, target.password_credential)
        if self._password and not f"{target.username}{self._password.get_secret_value()}".isascii():
            raise ConfigError("the username and password for mail must be ASCII")

    def deliver(self, bulletin: Bulletin) -> None:
        """Send the bulletin, or raise DeliveryError."""
        if bulletin.picture:
            with suppress(DeliveryError):  # the words must arrive even if the picture cannot
                self._send(self._compose(bulletin, bulletin.picture))
                return
        self._send(self._compose(bulletin, None))

    def _send(self, message: EmailMessage) -> None:
        try:
            with closing(self._connect()) as server:
                self._log_in(server)
                server.send_message(message, self._target.sender, [self._recipient])
                with suppress(OSError):  # the mail is accepted; a failed QUIT must not resend it
                    server.quit()
        except (OSError, ValueError) as error:
            kind = RejectedError if _is_message_refused(error) else DeliveryError
            raise kind(_describe_mail_error(error)) from None

    def _connect(self) -> smtplib.SMTP:
        server = self._target.host, self._target.smtp_port
        if self._target.security == "tls":
            return smtplib.SMTP_SSL(*server, self._domain, timeout=TIMEOUT_S, context=self._tls)
        return smtplib.SMTP(*server, self._domain, timeout=TIMEOUT_S)

    def _log_in(self, server: smtplib.SMTP) -> None:
        if self._target.security == "starttls":
            server.starttls(context=self._tls)
        if self._target.username and self._password:
            server.login(self._target.username, self._password.get_secret_value())

    def _compose(self, bulletin: Bulletin, picture: bytes | None) -> EmailMessage:
        message = EmailMessage(_MAIL_POLICY)
        message["From"], message["To"] = self._target.sender, self._recipient
        # The library decodes an encoded word, which could hide a line break.
        message["Subject"] = " ".join(bulletin.subject.replace("=?", "= ?").split())
        message["Date"] = formatdate(usegmt=True)
        message["Message-ID"] = f"<{bulletin.id}@{self._domain}>"
        message["Auto-Submitted"] = "auto-generated"
        link = bulletin.link and f"Acknowledge: {bulletin.link}"
        message.set_content("\n\n".join(filter(None, (bulletin.sentence, link, bulletin.body))))
        if picture:
            message.add_attachment(picture, "image", "jpeg", filename="picture.jpg")
        return message


def _is_message_refused(error: Exception) -> bool:
    """Tell a refused message from a used-up quota, to which some servers also give a 5xx code."""
    if not (isinstance(error, smtplib.SMTPDataError) and error.smtp_code >= 500):
        return False
    answer = str(error.smtp_error)
    return "5.3.4" in answer or not _QUOTA.search(answer)  # 5.3.4: this message is too large


def _describe_mail_error(error: Exception) -> str:
    if isinstance(error, smtplib.SMTPAuthenticationError):
        return f"the server refused the login (SMTP {error.smtp_code})"
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        ((code, _),) = error.recipients.values()
        return f"the server refused the recipient (SMTP {code})"
    if isinstance(error, smtplib.SMTPResponseException):
        return f"the server answered SMTP {error.smtp_code}"
    if isinstance(error, smtplib.SMTPNotSupportedError):
        return "the server does not offer STARTTLS or a login; check security and port"
    return describe_error(error)


class WebhookChannel:
    """HTTP requests to one address.

    Only the answer's status is used: its body is never read. A redirect is not followed, since
    it would turn the POST into a GET and take the token elsewhere.
    """

    def __init__(self, target: WebAddress) -> None:
        parts = _read_url(target)
        self._url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        self._headers = _read_login(target, parts) | {
            "Content-Type": "application/json",
            "User-Agent": f"floodeye/{__version__}",
            "Accept-Encoding": "identity",
            "Connection": "close",
        }
        self._tls = make_tls_context(target.ca_file)
        self._proxy = choose_proxy(self._url)

    def deliver(self, bulletin: Bulletin) -> None:
        """POST the bulletin as JSON, or raise DeliveryError."""
        # Chat services show `text`, and would take <...> in it for a link or a mention.
        text = html.escape(f"{bulletin.subject}\n{bulletin.body}", quote=False)
        body = json.dumps({"version": 1, "id": bulletin.id, "text": text} | bulletin.fields)
        self._request("POST", self._headers | {"Idempotency-Key": bulletin.id}, body.encode())

    def ping(self) -> None:
        """Send a plain GET, as heartbeat services expect, or raise DeliveryError."""
        self._request("GET", self._headers)

    def _request(self, method: str, headers: dict[str, str], body: bytes | None = None) -> None:
        timeout = {"timeout": httpx.Timeout(TIMEOUT_S).as_dict()}
        try:
            request = httpx.Request(
                method, self._url, headers=headers, content=body, extensions=timeout
            )
            # An httpx.Client would log the address.
            with httpx.HTTPTransport(verify=self._tls, proxy=self._proxy) as transport:
                status = transport.handle_request(request).status_code
        # httpx raises ImportError for a SOCKS proxy, and ValueError for an unknown kind.
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, ImportError) as error:
            raise DeliveryError(describe_error(_find_os_error(error) or error)) from None
        if not 200 <= status < 300:
            raise make_status_error(status)


def make_status_error(status: int) -> DeliveryError:
    """Return the error for an HTTP status that is no success."""
    advice = "; redirects are not followed" if 300 <= status < 400 else ""
    kind = RejectedError if status in _REJECTING_STATUSES else DeliveryError
    return kind(f"it answered HTTP {status}{advice}")


def choose_proxy(url: str) -> str | None:
    """Return the proxy that `http_proxy`, `https_proxy` and `no_proxy` give; none for loopback."""
    parts = urlsplit(url)
    proxy = getproxies().get(parts.scheme)
    if not proxy or is_loopback(parts.hostname or "") or proxy_bypass(parts.netloc):
        return None
    # `https_proxy=https://...` is often written for a plain proxy. TLS runs inside the tunnel.
    if parts.scheme == "https" or "://" not in proxy:
        return f"http://{proxy.split('://', 1)[-1]}"
    return proxy


def _read_url(target: WebAddress) -> SplitResult:
    url = target.url or read_secret(target.url_file, target.url_credential)
    assert url is not None
    try:
        return urlsplit(check_url(url).get_secret_value())
    except ValueError as error:
        raise ConfigError(f"the stored address {error}") from None


def _read_login(target: WebAddress, parts: SplitResult) -> dict[str, str]:
    """Return the Authorization header, if any, for the token or else the address's own login."""
    token = read_secret(target.token_file, target.token_credential)
    if not token and parts.username is None:
        return {}
    if parts.scheme == "http" and not is_loopback(parts.hostname or ""):
        raise ConfigError("would send its login in the clear; use an https:// address")
    if not token:
        pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}
    if not re.fullmatch("[!-~]+", token.get_secret_value()):
        raise ConfigError("the token must be one word of ASCII, without 'Bearer'")
    return {"Authorization": f"Bearer {token.get_secret_value()}"}


def make_tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Return a context that checks certificates, or raise ConfigError for a bad `ca_file`."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise ConfigError(f"ca_file {ca_file} is not a readable PEM certificate") from None


def _find_os_error(error: BaseException | None) -> OSError | None:
    """Return the socket or TLS error that httpx has wrapped."""
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__ or error.__context__
    return error


def describe_error(error: BaseException) -> str:
    """Describe an error without its own text, which may quote a URL or an echoed password."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see ca_file"
    if isinstance(error, ssl.SSLError):
        return "TLS failed; does that port speak it?"
    if isinstance(error, TimeoutError):
        return f"no answer in {TIMEOUT_S:g} s"
    if isinstance(error, OSError) and isinstance(error.errno, int) and error.strerror:
        return error.strerror
    return f"the exchange broke off ({type(error).__name__})"
