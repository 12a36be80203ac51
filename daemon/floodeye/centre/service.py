"""Start and stop the centre's parts in order: lock, store, senders, collector, watchdog, pruner."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

from floodeye.centre.actions import OperatorActions
from floodeye.centre.collector import Collector
from floodeye.centre.config import CentreConfig
from floodeye.centre.lock import lock_database
from floodeye.centre.records import NOT_COLLECTING
from floodeye.centre.retention import Pruner
from floodeye.centre.store import CentreStore, open_store
from floodeye.centre.watchdog import CentreWatchdog
from floodeye.config.base import read_secret
from floodeye.config.errors import Problem, noting_problem
from floodeye.errors import FloodeyeError
from floodeye.mqtt.connection import make_client
from floodeye.notify.channels import WebhookChannel
from floodeye.notify.links import LinkMaker
from floodeye.notify.routes import Route, make_routes
from floodeye.notify.sender import NoticeSender
from floodeye.remote.signing import read_key
from floodeye.supervisor import Supervisor, join_within

log = logging.getLogger(__name__)

_STOP_S = 3.0  # a delivery that takes longer stays queued


@dataclass(frozen=True)
class CentreParts:
    """What is made from the keys, passwords and certificates that the centre's file names."""

    actions: OperatorActions
    routes: list[Route]
    database_password: str | None = field(repr=False)
    heartbeat: WebhookChannel | None = None


@dataclass(frozen=True)
class RunningCentre:
    """A started centre. Call `renew_lock` now and then; it raises if another has taken over."""

    store: CentreStore
    collector: Collector
    senders: list[NoticeSender]
    renew_lock: Callable[[], None]

    def faults(self) -> list[str]:
        """Return a sentence for each thing that is wrong with the centre. None holds a secret."""
        found = []
        if not self.collector.connected:
            found.append(f"{NOT_COLLECTING}{self.collector.fault or 'connecting to the broker'}.")
        for sender in self.senders:
            if fault := sender.backoff.fault:
                found.append(f"Alarms are not reaching {sender.route.name}: {fault}.")
        return found


def read_parts(config: CentreConfig, problems: list[Problem]) -> CentreParts:
    """Read every secret, contacting nothing. What fails is left out, and added to `problems`."""
    key = password = heartbeat = None
    with noting_problem(problems, "mqtt"):
        make_client(config.mqtt, config.mqtt.client_id)
    with noting_problem(problems, "signing"):
        path = config.signing.key_path()
        key = read_key(path) if path else None
    with noting_problem(problems, "database"):
        secret = read_secret(config.database.password_file, config.database.password_credential)
        password = secret.get_secret_value() if secret else None
    with noting_problem(problems, "heartbeat"):
        heartbeat = WebhookChannel(config.heartbeat) if config.heartbeat else None
    actions = OperatorActions(config.mqtt, key, config.signing.trusted_keys)
    return CentreParts(actions, make_routes(config, problems), password, heartbeat)


@contextmanager
def running_centre(
    config: CentreConfig, parts: CentreParts, supervisor: Supervisor, links: LinkMaker | None = None
) -> Iterator[RunningCentre]:
    """Run the centre's threads. If one of them ends, `supervisor.keeps_running` raises."""
    location, actions = config.database.location(), parts.actions
    with ExitStack() as stack:
        renew_lock = stack.enter_context(lock_database(location, parts.database_password))
        store = stack.enter_context(open_store(location, parts.database_password, config))
        standby = stack.enter_context(store.make_standby())
        senders = [
            NoticeSender(route, store.notices, standby.notices, links) for route in parts.routes
        ]
        asks = (
            (actions.request_readings, actions.request_events) if actions.can_sign else (None, None)
        )
        collector = Collector(store, config.mqtt, *asks, client_id=config.mqtt.client_id)
        watchdog = CentreWatchdog(config, store, standby, collector, senders, parts.heartbeat)
        pruner = Pruner(store, config.retention)

        jobs: dict[str, Callable[[], None]] = {one.route.name: one.run for one in senders}
        jobs |= watchdog.jobs | {"the collector": collector.run, "retention": pruner.run}
        threads = [supervisor.spawn(name, partial(_run_job, name, jobs[name])) for name in jobs]
        stack.callback(join_within, threads, _STOP_S)
        for sender in senders:
            stack.callback(sender.stop)
        stack.callback(collector.stop)
        stack.callback(watchdog.stop)
        stack.callback(pruner.stop)
        _warn_of_missing_parts(parts)
        yield RunningCentre(store, collector, senders, renew_lock)


def _run_job(name: str, job: Callable[[], None]) -> None:
    """Run a job and fail when it returns, so that half a centre never looks alive.

    After a stop, the supervisor ignores the error.
    """
    job()
    raise FloodeyeError(f"The centre ends because this part of it has stopped: {name}")


def _warn_of_missing_parts(parts: CentreParts) -> None:
    if not parts.actions.can_sign:
        log.warning(
            "Read-only: with no [signing] key_file, this centre cannot change a station's "
            "thresholds, ask for pictures and missing readings, or pass an acknowledgement on to "
            "the station. Incidents can still be acknowledged here"
        )
    if not parts.routes:
        log.warning("No [[notices]], [[webhooks]] or [[emails]]: alarms appear only on the pages")
