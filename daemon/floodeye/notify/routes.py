"""Which target is told of what, and the routes that a file's targets give."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Protocol

from floodeye.config.alarms import SEVERITIES, Severity
from floodeye.config.errors import Problem, noting_problem
from floodeye.config.notices import NoticeTarget, NoticeTargets
from floodeye.notify.incidents import REMINDERS
from floodeye.notify.notice import ESCALATED, AlarmEntry, Bulletin


class Channel(Protocol):
    """A way to reach one target."""

    def deliver(self, bulletin: Bulletin) -> None:
        """Return once the target has taken the bulletin, or raise DeliveryError."""


@dataclass(frozen=True)
class Route:
    """A channel and what its target wants, by the keys of `NoticeTarget`.

    `name` is the key of its queue, and is safe to show. An acknowledgement by link is put down to
    `recipient`; a route without one gets no links.
    """

    name: str
    channel: Channel
    min_severity: Severity
    unconfirmed: bool = True
    stations: tuple[str, ...] = ()
    after_s: float = 0.0
    every_event: bool = True
    pictures: bool = False
    recipient: str | None = None

    def covers(self, station: str, severity: Severity) -> bool:
        """Tell whether the target is for this station and severity."""
        is_listed = not self.stations or station in self.stations or station.startswith("_")
        return is_listed and SEVERITIES.index(severity) >= SEVERITIES.index(self.min_severity)

    def wants(self, entry: AlarmEntry) -> bool:
        """Tell whether the target is to be told of an entry."""
        news, reach = entry.incident, entry.reach or entry.severity
        if news and not self.every_event and (entry.state == "cleared" or news.is_acknowledged):
            reach = news.reach  # whoever heard of an incident must hear how it goes on
        is_certain_enough = self.unconfirmed or entry.event is None or entry.event.confirmed
        if not (is_certain_enough and self.covers(entry.station, reach)):
            return False
        if news is None:
            # Nobody can acknowledge a test or the centre's own failure, so nobody waits for that.
            is_in_turn = not self.after_s or entry.is_exercise or entry.is_about_centre
            is_start = entry.state == "raised" and entry.update is None
            return is_in_turn and (self.every_event or not entry.superseded or is_start)
        if self.after_s > news.escalated_s:
            return False
        if entry.update == ESCALATED:
            return self.after_s > news.told_before_s
        if self.every_event:
            return not (entry.update == "repeat" and news.is_acknowledged)
        return news.is_news if self.unconfirmed else news.is_confirmed_news

    def select(self, entries: Sequence[AlarmEntry]) -> list[AlarmEntry]:
        """Return those of the waiting entries that are to be sent."""
        newest = {(one.station, one.alarm): one.id for one in entries if not one.superseded}
        # Old reminders would bury the news after an outage.
        wanted = [
            one
            for one in entries
            if self.wants(one)
            and (one.update not in REMINDERS or newest.get((one.station, one.alarm)) == one.id)
        ]
        return wanted if self.every_event else _merge_alarms(wanted)


def _merge_alarms(entries: Sequence[AlarmEntry]) -> list[AlarmEntry]:
    """Of each incident's entries in a row, keep the worst alarm or the last all-clear."""
    kept: list[AlarmEntry | None] = []
    last: dict[tuple[str, str | None], int] = {}
    for entry in entries:
        key = entry.station, entry.incident.id if entry.incident else None
        before = kept[last[key]] if key in last else None
        is_mergeable = entry.incident is not None or entry.superseded
        if before and is_mergeable and _classify(before) == _classify(entry):
            is_milder = SEVERITIES.index(entry.severity) < SEVERITIES.index(before.severity)
            if entry.state == "raised" and is_milder:
                continue
            kept[last[key]] = None
        last[key] = len(kept)
        kept.append(entry)
    return [entry for entry in kept if entry]


def _classify(entry: AlarmEntry) -> tuple[str, bool, bool]:
    return entry.state, entry.update == "acknowledged", entry.superseded


def list_delays_s(routes: Iterable[Route], station: str, severity: Severity) -> list[float]:
    """Return the `after_s` of every target that an incident can escalate to."""
    return [one.after_s for one in routes if one.after_s and one.covers(station, severity)]


def make_routes(config: NoticeTargets, problems: list[Problem]) -> list[Route]:
    """Make a route for each target and recipient, reading their secrets but contacting nothing.

    What fails is left out, and added to `problems`. Stored queues are keyed by the routes' names.
    """
    routes: list[Route] = []
    for section in ("notices", "webhooks", "emails"):
        for target in getattr(config, section):
            with noting_problem(problems, f"{section}[{target.id}]"):
                routes += _make_target_routes(target)
    return routes


def _make_target_routes(target: NoticeTarget) -> Iterator[Route]:
    from floodeye.notify.channels import open_channels  # a station with no target needs no httpx

    keys = target.model_dump(include={one.name for one in fields(Route)})
    for name, recipient, channel in open_channels(target):
        yield Route(name, channel, recipient=recipient, **keys)
