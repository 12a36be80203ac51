"""Drive a centre's store without a broker or a real clock."""

import threading

from floodeye.centre import alarms
from floodeye.centre.collector import request_missing_readings
from floodeye.centre.intake import CentreIntake
from floodeye.centre.store import open_store
from floodeye.notify.routes import Route
from tests.centre.made_up import at, status


class CentreDriver:
    """A store that is given messages at times in seconds. It queues notices for `mail`."""

    def __init__(self, url):
        self.url = url
        self.open()

    def open(self):
        self.store = open_store(self.url)
        self.store.notices.subscribe(Route("mail", None, "watch"), threading.Event())
        self.intake = CentreIntake(self.store)

    def restart(self):
        self.store.close()
        self.open()

    def hear(self, *messages, time=0):
        self.intake.take(messages, at(time))
        self.store.review(at(time), listening=True)
        return self.store.station("marsh")

    def wait(self, time, listening_since=-1000):
        with self.store.changing(at(time)) as change:
            alarms.raise_silences(change, alarms.CentreTimeouts(), at(listening_since))
        return self.hear(time=time)

    def ask(self, time):
        asked = []
        self.hear(status(), time=time)
        request_missing_readings(self.store, lambda *request: asked.append(request), at(time), 30)
        return asked

    def notices(self):
        return [notice.entry for notice in self.store.notices.pending("mail")]
