import signal
import time

import pytest

from floodeye.store.outbox import Message
from floodeye.store.schema import Priority
from tests.brokers import Blackhole
from tests.waiting import wait_until

DATA, ALARM, STATUS = "floodeye/ford/+/+", "floodeye/ford/alarm/a", "floodeye/ford/status"


@pytest.fixture
def add(database, outbox):
    """Numbers become readings, and words become events of one alarm."""

    def add(*items):
        def queue():
            for item in items:
                if isinstance(item, int):
                    outbox.add(Message("floodeye/ford/level/a", b"%d" % item), Priority.READING)
                else:
                    outbox.add(Message(ALARM, f'"{item}"'.encode(), True), Priority.ALARM)

        database.atomically(queue)

    return add


def heard_when_drained(publisher, subscriber, pattern=DATA):
    assert publisher.wait_until_sent(60)
    subscriber.catch_up()
    return subscriber.payloads(pattern)


def test_a_rush_during_the_first_connection_keeps_its_order(broker, add, start_publisher):
    subscriber = broker.subscribe()
    publisher = start_publisher(before_run=lambda: add(*range(32), "up", "down"))
    add(*range(32, 64))
    assert heard_when_drained(publisher, subscriber) == ["up", "down", *range(64)]


def test_the_present_goes_before_a_backlog_and_has_the_last_word(broker, add, start_publisher):
    add("up", *range(200), "down", "up again")
    subscriber = broker.subscribe()
    heard = heard_when_drained(start_publisher(), subscriber)
    assert heard == ["up again", 199, "up", "down", "up again", *range(199)]
    assert broker.subscribe().payloads(ALARM) == ["up again"]


def test_what_waited_for_a_broker_that_was_away_is_a_backlog(broker, add, start_publisher):
    subscriber = broker.subscribe()
    with Blackhole(broker.port) as route:
        route.drop()
        publisher = start_publisher(url=route.url, timeout_s=1)
        wait_until(lambda: publisher.fault, "a fault")
        add(1, 2, 3)
        assert not publisher.wait_until_sent(0.05)
        assert not publisher.connected
        assert publisher.is_alive_within(5)
        route.restore(reset=True)
        assert heard_when_drained(publisher, subscriber)[:3] == [3, 1, 2]
        assert (publisher.connected, publisher.fault) == (True, None)


def test_the_backlog_is_paced_and_fresh_messages_overtake_it(broker, add, outbox, start_publisher):
    add(*range(2000))
    subscriber, started = broker.subscribe(), time.monotonic()
    publisher = start_publisher(backlog_per_s=20)
    subscriber.wait_for(DATA, 15)
    add(5000, "up")
    publisher.wake()
    wait_until(lambda: {5000, "up"} <= set(subscriber.payloads(DATA)), "the fresh messages")
    assert len(subscriber.payloads(DATA)) <= 20 * (time.monotonic() - started) + 13
    assert outbox.depth() > 100


def test_a_message_is_kept_until_a_broker_acknowledges_it(broker, add, outbox, start_publisher):
    publisher = start_publisher(timeout_s=1)
    assert publisher.wait_until_sent(60)
    broker.process.send_signal(signal.SIGSTOP)
    add("up")
    publisher.wake()
    wait_until(lambda: "no answer" in (publisher.fault or ""), "the publisher to give up")
    assert outbox.depth() == 1

    broker.stop()
    assert broker.start().subscribe().wait_for(ALARM)[0] == "up"
    assert publisher.wait_until_sent(60)


def test_a_link_that_silently_drops_everything_loses_nothing(broker, add, start_publisher):
    subscriber = broker.subscribe()
    with Blackhole(broker.port) as route:
        publisher = start_publisher(url=route.url, timeout_s=1)
        assert publisher.wait_until_sent(60)
        route.drop()
        add("up", *range(30))
        publisher.wake()
        wait_until(lambda: publisher.fault, "the publisher to give up")
        route.restore(reset=True)
        assert set(heard_when_drained(publisher, subscriber)) == {"up", *range(30)}


def test_a_broker_that_lost_the_state_gets_it_again(broker, add, outbox, start_publisher):
    add("up", "down")
    outbox.add(Message("floodeye/ford/alarm/gone", b"", retain=True), Priority.ALARM)
    publisher = start_publisher()
    assert publisher.wait_until_sent(60)
    broker.stop()
    broker.start().subscribe().wait_for(ALARM)
    assert publisher.wait_until_sent(60)
    assert broker.subscribe().payloads(DATA) == ["down"]
    assert list(outbox.retained()) == [ALARM]


@pytest.mark.parametrize(("priority", "kept"), [(Priority.ALARM, 1), (Priority.SNAPSHOT, 0)])
def test_a_message_too_large_for_the_broker_blocks_no_other(
    idle_broker, add, outbox, start_publisher, caplog, priority, kept
):
    idle_broker.settings += "\nmax_packet_size 1000"
    subscriber = idle_broker.start().subscribe()
    outbox.add(Message("floodeye/ford/large", b"1" * 5000), priority)
    add("up", *range(30))
    publisher = start_publisher()
    assert publisher.wait_until_sent(60) == (not kept)
    subscriber.catch_up()
    assert set(subscriber.payloads(DATA)) == {"up", *range(30)}
    assert outbox.depth() == kept
    assert "will not take 5000 bytes on floodeye/ford/large" in caplog.text


def test_a_broker_that_hangs_up_on_every_flow_is_sent_no_more_of_them(
    idle_broker, add, outbox, start_publisher, caplog
):
    idle_broker.settings += "\nmax_packet_size 1000"
    subscriber = idle_broker.start().subscribe()
    for number in range(20):
        add(number)
        outbox.add(Message("floodeye/ford/flow/a", b"1" * 5000), Priority.READING)
    publisher = start_publisher()
    assert set(heard_when_drained(publisher, subscriber)) == set(range(20))
    assert publisher.refused_topics == {"floodeye/ford/flow/a"}
    assert caplog.text.count("that topic is left out") == 1


def test_status_is_sent_again_on_request(broker, start_publisher):
    subscriber, publisher = broker.subscribe(), start_publisher()
    subscriber.wait_for(STATUS)
    publisher.refresh_status()
    assert len(subscriber.wait_for(STATUS, 2)) == 2


def test_a_refusal_is_logged_with_its_cause(idle_broker, start_publisher, caplog):
    idle_broker.settings = "allow_anonymous false"
    idle_broker.start()
    start_publisher()
    wait_until(lambda: "Not authorized" in caplog.text, lambda: f"the cause in {caplog.text}")
