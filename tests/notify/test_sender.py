"""The sender, on the centre's queue and with real receivers."""

import threading
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from floodeye.centre.intake import CentreIntake
from floodeye.centre.store import open_store
from floodeye.config.notices import AppriseTarget, Email, Webhook
from floodeye.notify.channels import MailChannel, WebhookChannel
from floodeye.notify.links import LinkMaker, find_recipient
from floodeye.notify.routes import Route, make_routes
from floodeye.notify.sender import MAX_REJECTIONS, Backoff, NoticeSender
from tests.brokers import HOST
from tests.centre.made_up import at, event
from tests.receivers import mail_server, ntfy_server, webhook
from tests.waiting import wait_until


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("floodeye.notify.sender.FIRST_RETRY_S", 0.01)
    with closing(open_store(tmp_path / "centre.db")) as store:
        yield store


@contextmanager
def notifying(store, *routes):
    """Run a sender for each route, and yield them by name."""
    senders = {route.name: NoticeSender(route, store.notices) for route in routes}
    threads = [threading.Thread(target=one.run, daemon=True) for one in senders.values()]
    for thread in threads:
        thread.start()
    yield senders
    for sender, thread in zip(senders.values(), threads, strict=True):
        sender.stop()
        thread.join(60)


def subscribe(store, *channels):
    for channel in channels:
        store.notices.subscribe(Route(channel, None, "watch"), threading.Event())


def route(hook, min_severity="watch"):
    return Route("hook", WebhookChannel(Webhook(id="w", url=hook.url)), min_severity)


def announce(store, *severities):
    with store.changing(datetime.now(UTC)) as change:
        change.set("ford")
        for severity in severities:
            change.announce(("ford", severity, severity), "raised", "The water is high.")


def test_a_stuck_target_delays_no_other_and_minor_alarms_are_left_out(store):
    released = threading.Event()

    class Stuck:
        def deliver(self, _):
            released.wait(120)

    stuck = Route("stuck", Stuck(), "watch")
    with webhook() as hook, notifying(store, stuck, route(hook, "warning")):
        announce(store, "watch", "warning", "emergency")
        wait_until(lambda: not store.notices.pending("hook"), "the webhook's queue")
        released.set()
    assert [one["alarm"] for one in hook.taken] == ["warning", "emergency"]


def test_the_queue_and_its_back_off_outlast_a_restart(store, tmp_path, caplog):
    with webhook(503) as hook:
        with notifying(store, route(hook)):
            announce(store, "watch", "warning")
            wait_until(lambda: len(hook.tries) >= 3, "retries")
        with open_store(tmp_path / "centre.db") as again:
            assert again.notices.load_backoff("hook").failures == len(hook.tries)
            with notifying(again, route(hook)) as senders:
                assert senders["hook"].backoff.fault == "it answered HTTP 503"
                hook.status = 200
                wait_until(lambda: not again.notices.pending("hook"), "delivery")
    assert senders["hook"].backoff.fault is None
    assert [one["alarm"] for one in hook.taken] == ["watch", "warning"]
    assert len({body["id"] for *_, body in hook.tries}) == 2
    assert "HTTP 503" in caplog.text
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("seqs", "sent"),
    [((5, 1, 2, 3, 4), [1, 6, 5]), ((1, 2, 3, 4, 5), [1, 5, 6])],
    ids=["the station's backlog", "the centre's backlog"],
)
def test_of_the_repeats_that_an_outage_piled_up_only_the_newest_is_sent(store, seqs, sent):
    subscribe(store, "hook")
    events = [event("raised", n, time=at(n), update="repeat" if n > 1 else None) for n in seqs]
    CentreIntake(store).take([*events, event("raised", 6, alarm="other", update="repeat")], at(9))
    with webhook() as hook, notifying(store, route(hook)):
        wait_until(lambda: not store.notices.pending("hook"), "the webhook's queue")
    assert [one["seq"] for one in hook.taken] == sent
    assert len({entry.event.id for entry in store.history("marsh")}) == 6


def test_a_notice_that_is_always_rejected_is_given_up_visibly(store):
    with webhook(400) as hook, notifying(store, route(hook)) as senders:
        announce(store, "watch")
        wait_until(lambda: not store.notices.pending("hook"), "giving up")
    assert len(hook.tries) == MAX_REJECTIONS
    assert "given up" in senders["hook"].backoff.fault


def test_a_full_mailbox_is_tried_again_and_the_others_get_one_copy(store):
    with mail_server() as server:
        server.refused.add("b@x.org")
        keys = {"sender": "c@x.org", "to": ["a@x.org", "b@x.org"], "security": "none"}
        target = Email(id="m", host=HOST, port=server.port, **keys)
        routes = [Route(to, MailChannel(target, to), "watch") for to in target.to]
        with notifying(store, *routes) as senders:
            announce(store, "warning")
            wait_until(lambda: server.taken and senders["b@x.org"].backoff.fault, "one refusal")
            server.refused.clear()
            wait_until(lambda: len(server.taken) == 2, "the retry")
    assert [to for to, _ in server.taken] == [["a@x.org"], ["b@x.org"]]
    assert server.taken[0][1]["Subject"] == "WARNING: warning at ford"


def test_the_wait_doubles_up_to_a_limit():
    waits = [
        Backoff(failures).after_failure("down", 0).remaining_s(0) for failures in (0, 1, 2, 5000)
    ]
    assert waits == [2, 4, 8, 120]


def test_a_doubt_is_marked_and_a_target_that_declines_it_hears_once_it_is_confirmed(store):
    subscribe(store, "hook", "siren")
    doubt, certainty = event("raised", 1, confirmed=False), event("raised", 2, update="confirmed")
    CentreIntake(store).take([doubt, certainty], at(9))
    with webhook() as hook, webhook() as siren:
        choosy = Route("siren", WebhookChannel(Webhook(id="s", url=siren.url)), "watch", False)
        with notifying(store, route(hook), choosy):
            wait_until(lambda: not any(map(store.notices.pending, ("hook", "siren"))), "delivery")
    assert ["[UNCONFIRMED]" in one["text"].splitlines()[0] for one in hook.taken] == [True, False]
    assert [one["seq"] for one in siren.taken] == [2]


def test_a_phone_gets_the_sentence_and_its_own_link_after_a_failure(store):
    with ntfy_server(503) as ntfy:
        target = AppriseTarget(id="duty", url=ntfy.url, pictures=False)
        (phone,) = make_routes(SimpleNamespace(notices=[target], webhooks=[], emails=[]), [])
        links = LinkMaker(lambda: "https://floods.example.org", 60)
        sender = NoticeSender(phone, store.notices, links=links)
        CentreIntake(store).take([event("raised", 1)], datetime.now(UTC))
        sender.send_pending()
        assert (phone.name, sender.backoff.fault) == ("notice duty", "it answered HTTP 503")
        ntfy.status = 200
        sender.send_pending()
    (push,) = ntfy.taken
    assert push.message.startswith("WARNING: marsh was at ")
    assert push.message.endswith(f". Acknowledge: {push.click}")
    incident = store.notices.find_incident(store.history("marsh")[0])
    token = push.click.removeprefix("https://floods.example.org/a/")
    assert find_recipient(token, incident, ["other", "duty"], datetime.now(UTC)) == "duty"


def test_a_test_alarm_reaches_a_target_for_emergencies_only(store):
    subscribe(store, "hook")
    test = event("raised", None, alarm="_test", severity="watch", gauge=None, exercise=True)
    CentreIntake(store).take([test, event("raised", 1)], at(9))
    with webhook() as hook, notifying(store, route(hook, "emergency")):
        wait_until(lambda: not store.notices.pending("hook"), "delivery")
    assert [one["alarm"] for one in hook.taken] == ["_test"]
