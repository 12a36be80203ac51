from contextlib import closing

from floodeye.config.mqtt import Mqtt
from floodeye.link.connection import Connection
from floodeye.link.listening import Subscription
from tests.waiting import wait_until


def test_what_is_retained_is_heard_before_catching_up_and_a_huge_message_is_not_gathered(broker):
    heard, centre = {}, broker.subscribe("none")
    centre.client.publish("huge", bytes(40_000_000), 1, retain=True).wait_for_publish(60)
    centre.client.publish("small", b"word", 1, retain=True).wait_for_publish(60)
    with closing(Connection(Mqtt(url=broker.url), "ford", 30)) as connection:
        connection.open()
        connection.listen(Subscription(("huge", "small"), heard.__setitem__, 1000))
        wait_until(lambda: connection.poll(1) or connection.caught_up, "the retained messages")
    assert heard["small"] == b"word"
    assert 1000 < len(heard["huge"]) < 7_000_000
