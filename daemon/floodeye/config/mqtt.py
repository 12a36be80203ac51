"""`[mqtt]`: the broker."""

from floodeye.config.base import Section


class Mqtt(Section):
    url: str
