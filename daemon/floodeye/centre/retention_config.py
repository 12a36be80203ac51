"""The section `[retention]`."""

from floodeye.config.base import Section


class RetentionSection(Section):
    """Limits on what the centre keeps."""
