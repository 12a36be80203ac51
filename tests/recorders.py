"""A recorder without cameras, and what it has queued."""

import json
from types import SimpleNamespace

from floodeye.config.alarms import Cap
from floodeye.config.model import Config, Station, Storage
from floodeye.station.recorder import Recorder
from floodeye.store.outbox import Outbox


def recorder(
    database,
    *alarms,
    combined=(),
    cameras=(),
    now=None,
    cap=None,
    basin=None,
    mqtt=None,
    **storage,
):
    """Return a recorder for three gauges, whose alarms clear with no hold time."""
    gauges = [
        SimpleNamespace(
            id=id_, camera=f"{id_}-cam", rating=None, basin=basin if id_ == "staff" else None
        )
        for id_ in ("staff", "low", "high")
    ]
    config = Config.model_construct(
        station=Station(id="ford"),
        cameras=cameras,
        gauges=gauges,
        combined=combined,
        alarms=[alarm.model_copy(update={"hold_s": 0}) for alarm in alarms],
        cap=cap or Cap(),
        mqtt=mqtt,
        storage=Storage(**storage),
    )
    return Recorder(database, config, *([lambda: now] if now else []))


def queued(database, kind):
    """Return the payloads that wait in the outbox on topics of one kind, such as `level`."""
    messages = Outbox(database).first(100_000).values()
    return [json.loads(one.payload) for one in messages if f"/{kind}/" in one.topic]


def deliver(database, *priorities):
    """Remove the waiting messages of these priorities, as a broker's acknowledgement would."""
    outbox = Outbox(database)
    for priority in priorities:
        outbox.remove(outbox.oldest(priority, 100_000))
