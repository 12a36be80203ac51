"""What is wrong with the centre itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

_NOT_COLLECTING = "Not collecting: "


@dataclass(frozen=True)
class Health:
    """`fault` is why it is not collecting; `failing` has a sentence for each broken channel."""

    fault: str | None
    failing: tuple[str, ...]

    @classmethod
    def of(cls, faults: Sequence[str]) -> Self:
        """From the sentences of `Centre.faults`."""
        deaf = [one for one in faults if one.startswith(_NOT_COLLECTING)]
        fault = deaf[0].removeprefix(_NOT_COLLECTING) if deaf else None
        return cls(fault, tuple(one for one in faults if one not in deaf))

    @property
    def collecting(self) -> bool:
        return self.fault is None
