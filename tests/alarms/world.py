"""A station, a broker, a centre and the people behind it, on a simulated clock.

The recorder, alarms, databases, outbox order, intake and sender are the real ones. Only the river,
the camera, the wire and time are made up. `run(seed)` plays one random sequence of events, and
raises `BrokenPromiseError` if one of the five promises in docs/alarms.md does not hold.
"""

import random
import shutil
import tempfile
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from floodeye.alarms.station_faults import StationCondition
from floodeye.centre.alarms import CentreTimeouts
from floodeye.centre.collector import review_alarms
from floodeye.centre.database import make_memory_database
from floodeye.centre.intake import CentreIntake, StationMessage
from floodeye.centre.store import CentreStore
from floodeye.centre.tables import metadata
from floodeye.config.alarms import SEVERITIES, LevelAlarm, StationAlarms
from floodeye.config.gauges import Combined
from floodeye.config.model import Config, Station
from floodeye.errors import UsageError
from floodeye.mqtt.publisher import SendOrder
from floodeye.mqtt.topics import Topics
from floodeye.notify.routes import Route
from floodeye.notify.sender import NoticeSender
from floodeye.readings import Reading, utc_text
from floodeye.station.recorder import Recorder
from floodeye.station.status import summarise_gauges
from floodeye.store.database import Database, Facts
from floodeye.store.outbox import Outbox

HIGH_M, LOW_M = 3.0, 1.0
THRESHOLDS_M = 2.0, 2.5, 3.5  # the last is above the flood
CLOCK_ERRORS = [timedelta(days=-9000), timedelta(hours=-1), timedelta(hours=2), timedelta(0)]
FAULTS_OFF = StationAlarms(off=("blind", "silent", "camera_lost", "camera_moved", "disk", "clock"))
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


class BrokenPromiseError(AssertionError):
    pass


def require(holds, promise, what):
    if not holds:
        raise BrokenPromiseError(f"promise {promise}: {what}")


@cache
def centre_database():
    """One for all worlds, since a new engine would compile every statement again."""
    return make_memory_database()


@dataclass(frozen=True)
class Picture:
    taken: datetime
    dated: datetime
    level_m: float | None
    quality: str


class World:
    def __init__(self, seed, folder):
        self.rng, self.folder, self.story = random.Random(seed), Path(folder), []
        self.now = datetime(2024, 7, 4, tzinfo=UTC)
        self.water_m, self.clock_error = LOW_M, timedelta(0)
        self.is_combined = self.rng.random() < 0.2
        self.rule = LevelAlarm(
            id="high",
            gauge="river" if self.is_combined else "staff",
            kind="above",
            level_m=THRESHOLDS_M[0],
            severity="watch",
        )
        self.unsent, self.has_stepped = [], False
        self.newest = self.last_danger = None
        self.retained, self.queue, self.heard = {}, [], []
        self.link_is_up = self.centre_is_up = True
        self.cards = self.runs = 0
        self.database = Database(self.folder / "0")
        with centre_database().transaction() as connection:
            for table in metadata.tables.values():
                connection.execute(table.delete())
        self.store = CentreStore(centre_database())
        self.intake, self.listening_since = CentreIntake(self.store), self.now
        people = SimpleNamespace(deliver=lambda bulletin: self.heard.append(bulletin.fields))
        self.sender = NoticeSender(Route("people", people, "watch"), self.store.notices)
        self.restart()

    def close(self):
        self.database.close()

    @property
    def state(self):
        return self.recorder.alarms.states()[self.rule.id]

    def is_dangerous(self, picture):
        return bool(picture and picture.level_m and picture.level_m >= self.rule.level_m)

    # What can happen

    def turn(self):
        """The flood comes or goes."""
        self.water_m = LOW_M if self.water_m == HIGH_M else HIGH_M
        self.picture()

    def picture(self, quality="good"):
        self._arrive(self._take(quality))

    def doubtful_picture(self):
        self.picture("suspect")

    def blind_picture(self):
        self.picture("blind")

    def false_flood(self):
        self._arrive(replace(self._take("suspect"), level_m=HIGH_M))

    def hold_back(self):
        """The camera fails to upload two pictures, and then sends a third."""
        for _ in range(2):
            self.unsent.append(self._take("good"))
            self.now += timedelta(minutes=11)
        self.rng.choice([self.turn, self.picture])()

    def late_files(self):
        """Only their dates tell them from new ones, so the clock must not have stepped."""
        while self.unsent and not self.has_stepped:
            self._arrive(self.unsent.pop(0))

    def clock_step(self):
        self.clock_error, self.has_stepped = self.rng.choice(CLOCK_ERRORS), True
        self.picture()

    def link_outage(self):
        self.link_is_up = not self.link_is_up
        if self.link_is_up:
            self._connect()
        else:
            self._publish_will()

    def centre_outage(self):
        self.centre_is_up = not self.centre_is_up
        if self.centre_is_up:
            self.listening_since = self.now
            if self.rng.random() < 0.5:  # the broker has lost its queue
                self.queue.clear()
            self.queue += [
                StationMessage(topic, kept, True) for topic, kept in self.retained.items()
            ]

    def restart(self):
        gauges = [
            SimpleNamespace(id=id_, camera=id_, basin=None, rating=None)
            for id_ in ("staff", "stuck")
        ]
        config = Config.model_construct(
            station=Station(id="ford"),
            cameras=[SimpleNamespace(id=one.id, folder=self.folder) for one in gauges],
            gauges=gauges,
            combined=[Combined(id="river", gauges=("staff", "stuck"))] * self.is_combined,
            alarms=[self.rule],
            station_alarms=FAULTS_OFF,
        )
        self.recorder = Recorder(self.database, config, lambda: self.now)
        self.outbox, self.runs = Outbox(self.database), self.runs + 1
        self.recorder.alarms.adopt_rules()
        self._connect()

    def new_card(self):
        self.database.close()
        self.cards += 1
        self.database, self.newest, self.unsent = Database(self.folder / str(self.cards)), None, []
        self.restart()

    def edit(self):
        old, before = self.rule, self.state
        changes = {
            "id": f"high{self.runs}",
            "level_m": self.rng.choice(THRESHOLDS_M),
            "severity": self.rng.choice(SEVERITIES),
        }
        self.rule = old.model_copy(update=dict([self.rng.choice(list(changes.items()))]))
        self.restart()
        if self.is_dangerous(self.newest) and not self.has_stepped:
            require(self.state.raised, 3, "the last level was not judged by the new rule")
        if before.raised and self.rule.id != old.id and self.is_dangerous(self.last_danger):
            require(self.state.raised, 2, "a new name cleared the alarm")
        if SEVERITIES.index(self.rule.severity) > SEVERITIES.index(old.severity):
            require(
                not self.state.acknowledged_by, 4, "an old acknowledgement covers a graver alarm"
            )

    def acknowledge(self):
        """Someone acknowledges the last event that they heard of, which may be out of date."""
        told = [one for one in self.heard if one["alarm"] == self.rule.id and one.get("episode")]
        if told and self.link_is_up:
            with suppress(UsageError):
                self.recorder.alarms.acknowledge(self.rule.id, "ana", told[-1]["event_id"])
            state = self.state
            if state.acknowledged_by and state.confirmed and not told[-1]["acknowledged_by"]:
                require(told[-1]["confirmed"], 4, "a doubt was acknowledged, and so a certainty")

    # The camera and the station

    def _take(self, quality):
        level_m = None if quality == "blind" else self.water_m
        return Picture(self.now, self.now + self.clock_error, level_m, quality)

    def _arrive(self, picture):
        before, previous = self.state, self.newest
        levels = {"staff": (picture.level_m, picture.quality), "stuck": (LOW_M, "good")}
        readings = [
            Reading(
                station="ford",
                gauge=gauge,
                time=picture.dated,
                arrived=self.now,
                source="a.jpg",
                frames=1,
                level_m=level_m,
                sigma_m=level_m and 0.01,
                quality=quality,
            )
            for gauge, (level_m, quality) in list(levels.items())[: 1 + self.is_combined]
        ]
        self.recorder.record(readings)
        is_newest = previous is None or picture.taken >= previous.taken
        self.newest, after = picture if is_newest else previous, self.state
        if self.is_dangerous(picture):
            self.last_danger = picture
            require(after.raised, 1, "a picture of danger arrived, and no alarm stands")
            was_safe = previous and previous.level_m and not self.is_dangerous(previous)
            if was_safe and is_newest and not self.has_stepped and before.lapsed_since:
                require(not after.acknowledged_by, 4, "an old acknowledgement hides a new danger")
        if before.raised and not after.raised:
            require(is_newest, 2, "a late file cleared the alarm")
            require(picture.quality == "good", 2, "a doubtful or blind witness cleared the alarm")
        if not self.has_stepped:
            shown = self.recorder.latest()["staff"].last
            require(shown.time == self.newest.dated, 2, "the level is not the newest")

    # The wire and the centre

    def _status(self):
        disk = {"mode": "disk", "fault": None, "series": Facts(self.database).series()}
        disk |= {"free_mb": 9, "used_mb": 1, "quota_mb": 9, "dropped": {}, "set_aside": []}
        disk |= {"snapshots_today_mb": 0, "snapshots_withheld": 0}
        fields = {"station": "ford", "state": "online", "version": "1", "heartbeat_s": 3600}
        fields |= {"time": utc_text(self.now), "run": f"r{self.runs}", "disk": disk}
        fields["gauges"] = summarise_gauges(self.recorder.latest())
        return Topics("ford").status(fields | self.recorder.alarms.summary())

    def _connect(self):
        self.order = SendOrder(self.outbox, self._status, self.outbox.last_id(), 1e9)

    def _publish_will(self):
        will = {"station": "ford", "state": "offline", "reason": "lost"}
        self._publish(Topics("ford").status(will | {"version": "1", "heartbeat_s": 3600}))

    def _publish(self, message):
        if message.retain:
            self.retained[message.topic] = message.payload
        if not message.topic.endswith("/cap") and "/level/" not in message.topic:
            self.queue.append(StationMessage(message.topic, message.payload))

    def pass_time(self, minutes, station_lives=True):
        """Deliver what the link allows, let the clock run, and deliver again."""
        self._deliver()
        self.now += timedelta(minutes=minutes)
        if station_lives:
            self.recorder.alarms.tick(StationCondition())
        self._deliver()

    def _deliver(self):
        while self.link_is_up and (entry := self.order.next(set(), backlog=True)):
            self._publish(entry.message)
            self.order.sent(entry)
            self.outbox.remove([entry])
        if self.centre_is_up:
            self.intake.take(self.queue, self.now)
            self.queue = []
            with self.store.changing(self.now) as change:
                review_alarms(change, CentreTimeouts(), self.listening_since)
            if self.sender.arrived.is_set():
                self.sender.arrived.clear()
                while self.sender.send_pending():
                    pass

    # The end of every sequence

    def check_agreement(self):
        if not self.link_is_up:
            self.link_outage()
        if not self.centre_is_up:
            self.centre_outage()
        if self.is_combined and self.cards and self.water_m < self.rule.level_m:
            self.water_m = LOW_M  # while the two gauges disagree, nothing may clear an old alarm
        # A new card knows nothing until it has seen the water for as long as it takes to clear.
        for _ in range(5 if self.has_stepped else 2) if self.cards else ():
            self.picture()
            self.pass_time(16)
        for _ in range(2):
            self.order.refresh_status()
            self.pass_time(1)
        raised = {self.rule.id} if self.state.raised else set()
        shown = {event.alarm for event in self.store.station("ford").raised}
        require(shown == raised, 3, f"the station has {raised} raised, and the centre {shown}")
        last_words = {one["alarm"]: one for one in self.heard if not one["alarm"].startswith("_")}
        told = {alarm for alarm, one in last_words.items() if one["state"] == "raised"}
        # An alarm that goes on under a new name ends in silence.
        require(told & {self.rule.id} == raised, 3, f"{raised} is raised, and people heard {told}")
        require(not any(last_words[one]["superseded"] for one in raised), 3, "old news came last")

    def check_death(self):
        state, count = self.state, len(self.heard)
        self.link_outage()
        for _ in range(2):
            self.pass_time(31, station_lives=False)
        news = {one["alarm"]: one for one in self.heard[count:]}
        require("_no_contact" in news, 5, "the station died, and nobody was told")
        if state.raised:
            rank = SEVERITIES.index(news["_no_contact"]["severity"])
            require(rank >= SEVERITIES.index(self.rule.severity), 5, "the silence is less severe")
            require((self.rule.id in news) != bool(state.acknowledged_by), 5, "wrong repeats")


EVENTS = {
    World.turn: 5,
    World.picture: 5,
    World.doubtful_picture: 3,
    World.blind_picture: 2,
    World.false_flood: 1,
    World.hold_back: 2,
    World.late_files: 2,
    World.clock_step: 1,
    World.link_outage: 2,
    World.centre_outage: 1,
    World.restart: 1,
    World.new_card: 1,
    World.edit: 3,
    World.acknowledge: 3,
}


def run(seed, steps=10):
    folder = tempfile.mkdtemp(dir=MEMORY)
    try:
        with closing(World(seed, folder)) as world:
            try:
                for event in world.rng.choices(list(EVENTS), EVENTS.values(), k=steps):
                    world.story.append(event.__name__)
                    event(world)
                    world.pass_time(world.rng.choice([1, 11, 15]))
                world.check_agreement()
                world.check_death()
            except BrokenPromiseError as error:
                raise BrokenPromiseError(f"seed {seed}, {error}, after {world.story}") from None
    finally:
        shutil.rmtree(folder)
