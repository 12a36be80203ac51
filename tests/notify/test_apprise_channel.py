"""Phones and chats through Apprise, against servers on loopback."""

import json
import logging
import socket
import subprocess
import sys
from dataclasses import replace
from urllib.parse import parse_qs

import pytest

from floodeye.config.notices import AppriseTarget
from floodeye.errors import ConfigError
from floodeye.notify import channels
from floodeye.notify.apprise_channel import AppriseChannel
from floodeye.notify.notice import Bulletin
from floodeye.notify.sender import DeliveryError, RejectedError
from tests.brokers import HOST
from tests.mqtt.certificates import Authority
from tests.receivers import Push, mail_server, ntfy_server, server_tls, service

SENTENCE = "WARNING: Old Bridge (Rhône) is at 2.14 m, rising 0.12 m/h, at 14:05 CET."
LINK = "https://floods.example.org/a/0123abcd_AAAA-_bbbb_CCCCddddEEEE"
TEXT = f"{SENTENCE} Acknowledge: {LINK}"
JPEG = b"\xff\xd8 a picture \xff\xd9"
NEWS = Bulletin("n1", "", "", {}, JPEG, LINK, SENTENCE, "Old Bridge", "warning")
TWILIO = f"twilio://AC{'a' * 32}:s3cret@+15005550006/+15005550001"
PUSHOVER = f"pover://{'u' * 30}@{'t' * 30}"
TELEGRAM = "tgram://123456789:s3cret/42"
SLACK = "slack://T1/B2/s3cret"


def open_channel(url, **keys):
    return AppriseChannel(AppriseTarget(id="duty", url=url, **keys))


@pytest.fixture
def api(monkeypatch):
    """A server in place of the fixed hosts of Pushover, Slack, Telegram and Twilio."""
    with service() as server:
        for name, path in {
            "pushover.NotifyPushover.notify_url": "/1/messages.json",
            "slack.NotifySlack.webhook_url": "/services",
            "telegram.NotifyTelegram.notify_url": "/bot",
            "twilio.NotifyTwilio.notify_sms_url": "/{sid}/Messages.json",
            "twilio.NotifyTwilio.notify_call_url": "/{sid}/Calls.json",
        }.items():
            monkeypatch.setattr(f"apprise.plugins.{name}", f"http://{server.address}{path}")
        monkeypatch.setattr("apprise.URLBase.throttle", lambda *_, **__: None)
        yield server


def read_forms(server, name):
    return [parse_qs(body.decode())[name][0] for _, body in server.taken]


@pytest.mark.parametrize("picture", [JPEG, None])
def test_ntfy_gets_the_sentence_link_and_picture(picture):
    with ntfy_server() as ntfy:
        open_channel(ntfy.url).deliver(replace(NEWS, picture=picture))
    action = f"view, Acknowledge, {LINK}"
    assert ntfy.taken == [Push("s3cret", "Old Bridge", TEXT, 4, LINK, action, picture)]


def test_severity_sets_the_priority_unless_the_address_does():
    with ntfy_server() as ntfy:
        for urgency in (None, "watch", "warning", "emergency"):
            open_channel(ntfy.url).deliver(replace(NEWS, urgency=urgency))
        open_channel(f"{ntfy.url}?priority=low").deliver(replace(NEWS, urgency="emergency"))
    assert [push.priority for push in ntfy.taken] == [3, 3, 4, 5, 2]


def test_an_emergency_rings_pushover_until_it_is_answered(api):
    open_channel(PUSHOVER).deliver(replace(NEWS, urgency="emergency", picture=None))
    assert (read_forms(api, "priority"), read_forms(api, "message")) == (["2"], [TEXT])
    assert read_forms(api, "retry") == ["60"]
    open_channel(PUSHOVER).deliver(NEWS)
    assert JPEG in api.taken[1][1]


def test_a_refused_picture_does_not_hold_back_the_sentence():
    with ntfy_server(lambda push: 413 if push.attachment else 200) as ntfy:
        open_channel(ntfy.url).deliver(NEWS)
    assert [(push.message, push.attachment) for push in ntfy.taken] == [(TEXT, None)]


def test_services_that_take_no_picture_get_the_sentence(api):
    open_channel(f"gotify://{api.address}/s3cret").deliver(NEWS)
    open_channel(f"mmost://{api.address}/s3cret").deliver(NEWS)
    open_channel(SLACK).deliver(NEWS)
    gotify, mattermost, slack = (json.loads(body) for _, body in api.taken)
    assert (gotify["message"], gotify["priority"]) == (TEXT, 8)
    assert mattermost["text"] == slack["attachments"][0]["text"] == TEXT


def test_telegram_gets_the_picture_with_the_sentence_as_its_caption(api):
    open_channel(TELEGRAM).deliver(NEWS)
    ((path, body),) = api.taken
    assert path.endswith("/sendPhoto")
    assert JPEG in body
    assert TEXT.encode() in body


def test_teams_gets_a_markdown_link_over_tls_with_its_own_authority(tmp_path):
    authority = Authority(tmp_path)
    with service(202, server_tls(authority)) as teams:
        url = f"workflows://{teams.address}/flow/s3cret"
        with pytest.raises(DeliveryError, match="certificate is not trusted"):
            open_channel(url).deliver(NEWS)
        open_channel(url, ca_file=authority.file).deliver(NEWS)
    ((_, body),) = teams.taken
    title, text = json.loads(body)["attachments"][0]["content"]["body"]
    assert title["text"] == "Old Bridge"
    assert text["text"].replace("\\", "") == f"{SENTENCE} [Acknowledge]({LINK})"
    assert text["text"].endswith(f"({LINK})")


def test_a_mail_servers_certificate_is_checked(tmp_path):
    with mail_server(tls_context=server_tls(Authority(tmp_path))) as server:
        url = f"mailtos://{HOST}:{server.port}?from=a@b.invalid&to=c@d.invalid&smtp={HOST}"
        with pytest.raises(DeliveryError, match="certificate is not trusted"):
            open_channel(url).deliver(NEWS)
    assert not server.taken


@pytest.mark.parametrize(("extra", "messages"), [(0, 1), (20, 1), (40, 2), (150, 2)])
def test_a_long_sms_is_split_and_its_link_stays_whole(api, extra, messages):
    sentence = "ab " * (extra // 3) + SENTENCE
    open_channel(TWILIO).deliver(replace(NEWS, sentence=sentence))
    parts = read_forms(api, "Body")
    assert len(parts) == messages
    assert max(map(len, parts)) <= 160
    assert " ".join(parts).replace(" Acknowledge:", "") == f"{sentence} {LINK}"
    assert parts[-1].endswith(LINK)


def test_a_call_speaks_the_units_and_no_link(api):
    open_channel(f"{TWILIO}?method=call").deliver(NEWS)
    assert read_forms(api, "Twiml") == [
        "<Response><Say>WARNING: Old Bridge (Rhône) is at 2.14 metres, "
        "rising 0.12 metres an hour, at 14:05 CET.</Say></Response>"
    ]


def test_names_carry_no_mention_or_markup(api):
    name = "<!channel> @all a@everyone [x](y) *b* _i_ weir_wall duty@example.org"
    open_channel(f"mmost://{api.address}/s3cret").deliver(replace(NEWS, sentence=name, link=None))
    assert json.loads(api.taken[0][1])["text"] == (
        "(!channel) (at)all a(at)everyone (x)(y) b i weir_wall duty@example.org"
    )


def test_a_retry_goes_only_to_the_recipients_who_were_missed():
    with ntfy_server(lambda push: 500 if push.topic == "second" else 200) as ntfy:
        channel = open_channel(f"{ntfy.url}/second")
        for _ in range(2):
            with pytest.raises(RejectedError, match=r"only some .* HTTP 500"):
                channel.deliver(NEWS)
        ntfy.status = 200
        channel.deliver(NEWS)
        assert [push.topic for push in ntfy.taken] == ["s3cret", "second"]
        channel.deliver(replace(NEWS, id="n2"))
    assert len(ntfy.taken) == 4


@pytest.mark.parametrize("status", [302, 400, 403, 429, 503])
def test_a_failure_gives_its_status_and_never_the_address(status, caplog):
    caplog.set_level(logging.DEBUG)
    with ntfy_server(status) as ntfy:
        channel = open_channel(f"{ntfy.url}/second")
        with pytest.raises(DeliveryError, match=f"^it answered HTTP {status}") as failure:
            channel.deliver(NEWS)
    assert isinstance(failure.value, RejectedError) == (status == 400)
    assert failure.value.__context__ is None
    assert "s3cret" not in f"{failure.value} {channel!r} {caplog.text}"


def test_a_closed_or_silent_port_is_named_as_such(monkeypatch):
    monkeypatch.setattr(channels, "TIMEOUT_S", 0.1)
    with socket.socket() as server:
        server.bind((HOST, 0))
        channel = open_channel(f"ntfy://{HOST}:{server.getsockname()[1]}/s3cret")
        with pytest.raises(DeliveryError, match=r"^Connection refused$"):
            channel.deliver(NEWS)
        server.listen()
        with pytest.raises(DeliveryError, match=r"^no answer in 0\.1 s$"):
            channel.deliver(NEWS)


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("s3cret", "must look like ntfys://"),
        ("ntfyy://s3cret", r"did you mean ntfys?://\?"),
        ("https://chat.invalid/s3cret", r"\[\[webhooks\]\]"),
        ("ntfys://ntfy.sh", "not a valid one for ntfy"),
        ("pover://s3cret", "not a valid one for Pushover"),
        (f"{PUSHOVER}?interval=5", "not a valid one for Pushover"),
        (f"{TWILIO}/12", "not a valid one for Twilio"),
        ("ntfys://push.invalid/s3cret?verify=no", "use ca_file"),
        ("ntfy://s3cret, ntfy://other", "several addresses"),
        ("syslog://s3cret", "this machine alone"),
        ("macosx://s3cret", "this machine alone"),
    ],
)
def test_a_bad_address_is_explained_without_being_quoted(url, advice, caplog):
    with pytest.raises(ConfigError, match=advice) as failure:
        open_channel(url)
    assert "s3cret" not in f"{failure.value} {caplog.text}"


@pytest.mark.slow
def test_apprise_loads_only_for_its_targets_and_a_common_service_alone():
    script = """
import sys
from floodeye.config.notices import AppriseTarget
from floodeye.notify.channels import open_channels
print("apprise" in sys.modules)
list(open_channels(AppriseTarget(id="duty", url="ntfy://127.0.0.1/topic")))
print("apprise.plugins.ntfy" in sys.modules, "apprise.plugins.zulip" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["False", "True", "False"]
