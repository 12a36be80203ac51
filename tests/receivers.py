"""Webhooks, mail servers and services such as ntfy on loopback, which keep what they are sent."""

import json
import ssl
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from aiosmtpd.controller import Controller

from tests.brokers import HOST, free_port


def server_tls(authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*authority.issue("server"))
    return context


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.last_bytes = self.rfile.read(int(self.headers["Content-Length"]))
        body = json.loads(self.server.last_bytes)
        status = self.server.status
        self.server.tries.append((self.path, self.headers, body))
        if status < 300:
            self.server.taken.append(body)
        self.send_response(status, f"echo {self.path}")
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", str(self.server.promised_bytes))
        self.end_headers()

    def do_GET(self):
        self.server.calls.append(self.path)
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def _serve(handler, status, tls):
    with ThreadingHTTPServer((HOST, 0), handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.status, server.tries, server.taken = status, [], []
        server.address = f"{HOST}:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def webhook(status=204, tls=None):
    with _serve(_Hook, status, tls) as server:
        server.calls = []
        server.promised_bytes = 0  # of an answer's body, which is never sent
        server.url = f"http{'s' if tls else ''}://{server.address}/hook/s3cret"
        yield server


class _Service(BaseHTTPRequestHandler):
    """Keeps each request. The server's `status` is a number, or a function of what is kept."""

    def do_POST(self):
        kept = self.read(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.status(kept) if callable(self.server.status) else self.server.status
        self.server.tries.append(kept)
        if status < 300:
            self.server.taken.append(kept)
        answer = b"ok" if "/services/" in self.path else b'{"ok": true}'  # Slack's is no JSON
        self.send_response(status, f"echo {self.path}")
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def read(self, body):
        return self.path, body

    def log_message(self, *_):
        pass


def service(status=200, tls=None):
    """Serve any service's API. `taken` holds the path and the bytes of each POST."""
    return _serve(_Service, status, tls)


@dataclass(frozen=True)
class Push:
    """A message as an ntfy server would pass it to a phone."""

    topic: str
    title: str | None
    message: str | None
    priority: int
    click: str | None
    actions: str | None
    attachment: bytes | None


class _Ntfy(_Service):
    """Takes JSON at the root, or a file at a topic, with options in the query or the headers."""

    PRIORITIES = "min", "low", "default", "high", "max"

    def read(self, body):
        url = urlsplit(self.path)
        topic = url.path.strip("/")
        fields = dict(parse_qsl(url.query), topic=topic) if topic else json.loads(body)
        for name in ("title", "message", "priority", "click", "actions", "filename"):
            fields[name] = self.headers.get(f"X-{name}", fields.get(name))
        is_file = bool(topic and fields["filename"])
        priority = str(fields["priority"] or 3)
        return Push(
            topic=fields["topic"],
            title=fields["title"],
            message=body.decode() if topic and not is_file else fields["message"],
            priority=int(priority) if priority.isdigit() else self.PRIORITIES.index(priority) + 1,
            click=fields["click"],
            actions=fields["actions"],
            attachment=body if is_file else None,
        )


@contextmanager
def ntfy_server(status=200, tls=None):
    """Serve ntfy's publishing API. `url` is its Apprise address, and `taken` holds each `Push`."""
    with _serve(_Ntfy, status, tls) as server:
        server.url = f"ntfy{'s' if tls else ''}://{server.address}/s3cret"
        yield server


class _Mailbox:
    def __init__(self):
        self.port, self.taken, self.refused = free_port(), [], set()
        self.answer = "250 OK"

    async def handle_RCPT(self, _server, _session, envelope, address, _options):  # noqa: N802
        if address in self.refused:
            return "452 mailbox full"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):  # noqa: N802
        message = message_from_bytes(envelope.content, policy=policy.default)
        if self.answer.startswith("250"):
            self.taken.append((envelope.rcpt_tos, message))
        return self.answer


@contextmanager
def mail_server(**settings):
    mailbox = _Mailbox()
    controller = Controller(mailbox, HOST, mailbox.port, server_hostname="test", **settings)
    controller.start()
    try:
        yield mailbox
    finally:
        controller.stop()
