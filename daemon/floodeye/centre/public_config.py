"""The section `[public]`."""

from floodeye.config.base import Section


class PublicSection(Section):
    """The page that anyone may see."""
