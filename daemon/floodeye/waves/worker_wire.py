"""What passes between the daemon and a rig's process: one job in, reports out."""

from dataclasses import dataclass
from datetime import datetime

from floodeye.arrays import Frame
from floodeye.config.calibration import Calibration
from floodeye.config.cameras import Camera
from floodeye.config.rigs import Rig
from floodeye.readings import Quality, Waves


@dataclass(frozen=True)
class Job:
    """One record. `level_m` is where to look for the water first."""

    rig: Rig
    cameras: tuple[Camera, ...]
    calibrations: tuple[Calibration, Calibration]
    level_m: float


@dataclass(frozen=True, eq=False)
class Report:
    """The level of a few seconds. The last of a record also has its waves, if any were wanted."""

    time: datetime
    quality: Quality
    reasons: tuple[str, ...] = ()
    epochs: int = 0
    level_m: float | None = None
    sigma_m: float | None = None
    detail: str = ""  # for the log and the doctor
    picture: Frame | None = None
    is_last: bool = False
    waves: Waves | None = None
