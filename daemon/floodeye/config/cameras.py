"""`[[cameras]]`: where pictures come from."""

from floodeye.config.base import Id, LocalPath, Section


class Camera(Section):
    id: Id
    source: str
    reference: LocalPath
    time_format: str | None = None
