"""The section `[map]`."""

from floodeye.config.base import Section


class MapSection(Section):
    """The background of the overview's map."""
