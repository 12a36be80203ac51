"""Try the broker as the station would, without disturbing a station that runs."""

import secrets
from contextlib import closing

from floodeye.config.mqtt import Mqtt
from floodeye.errors import FloodeyeError
from floodeye.link.causes import explain
from floodeye.link.connection import Connection

PATIENCE_S = 10.0


def probe_broker(mqtt: Mqtt, station_id: str) -> None:
    """Log in and leave, with no will and no message. Raises FloodeyeError with cause and fix."""
    client_id = f"floodeye-{station_id}-probe-{secrets.token_hex(3)}"
    try:
        with closing(Connection(mqtt, client_id, PATIENCE_S)) as connection:
            connection.open()
            connection.say_goodbye()
    except OSError as error:
        raise FloodeyeError(f"No link to {mqtt.url}: {explain(error, mqtt)}.") from None
