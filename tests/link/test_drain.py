import signal
import threading

import pytest

from floodeye.config.mqtt import Mqtt
from floodeye.link.drain import Link
from floodeye.link.topics import Topics
from floodeye.store.outbox import Message, Outbox, Priority
from tests.waiting import wait_until


class Presence:
    def online(self):
        return Topics("ford").status({"state": "online"})

    stopped = lost = online


@pytest.fixture
def outbox(database):
    return Outbox(database)


@pytest.fixture
def start_link(idle_broker, outbox):
    running = []

    def start(**options):
        link = Link(Mqtt(url=idle_broker.url), "ford", outbox, Presence(), **options)
        running.append((link, threading.Thread(target=link.run, daemon=True)))
        running[-1][1].start()
        return link

    yield start
    for link, thread in running:
        link.stop()
        thread.join(60)


def test_a_backlog_drains_in_order_behind_the_alarm(broker, database, outbox, start_link):
    with database.transaction():
        for number in range(200):
            outbox.add(Message("floodeye/ford/level/a", b"%d" % number), Priority.READING)
        outbox.add(Message("floodeye/ford/alarm/a", b'"alarm"'), Priority.ALARM)
    subscriber = broker.subscribe()
    start_link()
    wait_until(lambda: outbox.depth() == 0, "an empty outbox")
    assert subscriber.wait_for("floodeye/ford/+/a", 201) == ["alarm", *range(200)]


def test_a_message_is_kept_until_a_broker_acknowledges_it(broker, outbox, start_link, caplog):
    subscriber = broker.subscribe()
    link = start_link(patience_s=1)
    subscriber.wait_for("floodeye/ford/status")
    broker.process.send_signal(signal.SIGSTOP)
    outbox.add(Message("floodeye/ford/alarm/a", b"1", retain=True), Priority.ALARM)
    link.wake()
    wait_until(lambda: "no answer" in caplog.text, "the link to give up")
    assert outbox.depth() == 1

    broker.stop()
    assert broker.start().subscribe().wait_for("floodeye/ford/alarm/a")[0] == 1
    wait_until(lambda: outbox.depth() == 0, "an empty outbox")


def test_a_refusal_is_logged_with_its_cause(idle_broker, start_link, caplog):
    idle_broker.settings = "allow_anonymous false"
    idle_broker.start()
    start_link()
    wait_until(lambda: "Not authorized" in caplog.text, lambda: f"the cause in {caplog.text}")
