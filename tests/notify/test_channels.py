"""Mail and webhooks, against real servers on loopback."""

import logging
import socket
from dataclasses import replace

import pytest
from aiosmtpd.smtp import AuthResult

from floodeye.config.notices import Email, Webhook
from floodeye.notify import channels
from floodeye.notify.channels import MailChannel, WebhookChannel, choose_proxy
from floodeye.notify.notice import Bulletin
from floodeye.notify.sender import DeliveryError, RejectedError
from tests.brokers import HOST
from tests.mqtt.certificates import Authority
from tests.receivers import mail_server, server_tls, webhook

NEWS = Bulletin("n1", "WARNING at ford", "Rhône <!channel> 2.1 m", {"station": "ford"})


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "certs")


@pytest.fixture
def secret(tmp_path):
    (tmp_path / "secret").write_text("hunter2\n")
    return tmp_path / "secret"


def mail(server, news=NEWS, **keys):
    target = Email(id="m", host=HOST, port=server.port, sender="a@b.org", to="c@d.org", **keys)
    MailChannel(target, "c@d.org").deliver(news)


def test_a_webhook_gets_json_over_verified_tls(authority, secret):
    with webhook(tls=server_tls(authority)) as hook:
        with pytest.raises(DeliveryError, match="certificate is not trusted"):
            WebhookChannel(Webhook(id="w", url=hook.url)).deliver(NEWS)
        target = Webhook(id="w", url=hook.url, ca_file=authority.file, token_file=secret)
        WebhookChannel(target).deliver(NEWS)
    ((_, headers, body),) = hook.tries
    assert (headers["Authorization"], headers["Idempotency-Key"]) == ("Bearer hunter2", "n1")
    assert body["station"] == "ford"
    assert body["text"].endswith("Rhône &lt;!channel&gt; 2.1 m")


@pytest.mark.parametrize("status", [302, 500])
def test_a_refusal_or_a_redirect_fails_without_naming_the_address(status):
    with webhook(status) as hook:
        target = Webhook(id="w", url=hook.url.replace("://", "://me:s3cret@"))
        with pytest.raises(DeliveryError, match=f"HTTP {status}") as failure:
            WebhookChannel(target).deliver(NEWS)
    assert "s3cret" not in f"{failure.value} {target!r}"
    assert [headers["Authorization"] for _, headers, _ in hook.tries] == ["Basic bWU6czNjcmV0"]


def test_the_body_has_the_released_bytes_and_the_address_is_not_logged(caplog):
    caplog.set_level(logging.INFO)
    with webhook() as hook:
        WebhookChannel(Webhook(id="w", url=hook.url)).deliver(NEWS)
    assert hook.last_bytes == (
        b'{"version": 1, "id": "n1", '
        rb'"text": "WARNING at ford\nRh\u00f4ne &lt;!channel&gt; 2.1 m", "station": "ford"}'
    )
    assert "s3cret" not in caplog.text


def test_a_closed_or_silent_port_is_named_as_such(monkeypatch):
    monkeypatch.setattr(channels, "TIMEOUT_S", 0.2)
    with socket.socket() as server:
        server.bind((HOST, 0))
        channel = WebhookChannel(Webhook(id="w", url=f"http://{HOST}:{server.getsockname()[1]}/"))
        with pytest.raises(DeliveryError, match=r"^Connection refused$"):
            channel.deliver(NEWS)
        server.listen()
        with pytest.raises(DeliveryError, match=r"^no answer in 0\.2 s$"):
            channel.ping()


def test_the_body_of_an_answer_is_not_waited_for():
    with webhook(200) as hook:
        hook.promised_bytes = 10**12
        WebhookChannel(Webhook(id="w", url=hook.url)).deliver(NEWS)
    assert len(hook.taken) == 1


@pytest.fixture
def set_environment(monkeypatch):
    """`setenv`, in an environment that names no proxy."""
    for name in ("http_proxy", "https_proxy", "no_proxy", "all_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    return monkeypatch.setenv


@pytest.mark.parametrize(
    ("url", "proxy"),
    [
        ("http://chat.invalid/x", "http://plain.invalid:3128"),
        ("https://chat.invalid/x", "http://me:pw@tunnel.invalid:3128"),
        ("https://chat.office.invalid:8443/x", None),
        ("http://localhost/x", None),
        ("https://[::1]/x", None),
    ],
)
def test_the_proxy_is_the_environments_except_for_loopback(set_environment, url, proxy):
    set_environment("http_proxy", "plain.invalid:3128")
    set_environment("https_proxy", "https://me:pw@tunnel.invalid:3128")
    set_environment("no_proxy", "office.invalid")
    assert choose_proxy(url) == proxy


def test_a_webhook_goes_through_the_proxy(set_environment):
    with webhook() as proxy:
        set_environment("http_proxy", f"http://{HOST}:{proxy.server_port}")
        WebhookChannel(Webhook(id="w", url="http://chat.invalid/x?a=1")).deliver(NEWS)
    assert [path for path, *_ in proxy.tries] == ["http://chat.invalid/x?a=1"]


@pytest.mark.filterwarnings("ignore:Session.login_data")
def test_mail_logs_in_only_over_verified_tls(authority, secret):
    logins = []

    def admit(*arguments):
        logins.append(arguments[-1].password)
        return AuthResult(success=True)

    login = {"username": "me", "password_file": secret}
    with mail_server(tls_context=server_tls(authority), authenticator=admit) as server:
        with pytest.raises(DeliveryError, match="certificate is not trusted"):
            mail(server, **login)
        mail(server, ca_file=authority.file, **login)
    ((_, message),) = server.taken
    assert logins == [b"hunter2"]
    assert message.get_content().strip() == NEWS.body


def test_a_mail_leads_with_the_sentence_and_link_and_has_the_picture():
    link = f"https://floods.example.org/a/{'x' * 80}"
    news = replace(NEWS, sentence="WARNING: high.", link=link, picture=b"\xff\xd8")
    with mail_server() as server:
        mail(server, news, security="none")
    ((_, message),) = server.taken
    assert message["Subject"] == NEWS.subject
    lines = message.get_body().get_content().splitlines()
    assert lines == ["WARNING: high.", "", f"Acknowledge: {link}", "", NEWS.body]
    attached = [(one.get_content_type(), one.get_content()) for one in message.iter_attachments()]
    assert attached == [("image/jpeg", b"\xff\xd8")]


def test_a_mail_that_is_too_large_is_sent_without_its_picture():
    with mail_server(data_size_limit=2000) as server:
        mail(server, replace(NEWS, picture=bytes(5000)), security="none")
    ((_, message),) = server.taken
    assert message.get_content().strip() == NEWS.body


def test_mail_does_not_fall_back_to_plain_text():
    with mail_server() as server, pytest.raises(DeliveryError, match="STARTTLS"):
        mail(server)
    assert not server.taken


@pytest.mark.parametrize("line_break", ["\r\n", "\u2028", " =?utf-8?q?=0D=0A?="])
def test_text_cannot_add_a_header(line_break):
    with mail_server() as server:
        mail(server, replace(NEWS, subject=f"high{line_break}Bcc: x@y.org"), security="none")
    ((recipients, message),) = server.taken
    assert (recipients, message["Bcc"]) == (["c@d.org"], None)
    assert message["Subject"].endswith("Bcc: x@y.org")


@pytest.mark.parametrize(
    ("answer", "is_final"),
    [
        ("550 5.4.5 Daily user sending quota exceeded", False),
        ("554 5.2.0 Submission limit reached", False),
        ("552 5.3.4 Message size exceeds the limit", True),
        ("554 5.7.1 Refused as spam", True),
    ],
)
def test_a_used_up_quota_is_no_reason_to_give_up_a_message(answer, is_final):
    with mail_server() as server:
        server.answer = answer
        with pytest.raises(DeliveryError) as failure:
            mail(server, security="none")
    assert isinstance(failure.value, RejectedError) == is_final
