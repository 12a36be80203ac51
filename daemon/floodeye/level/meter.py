"""Measure a burst: every gauge of one camera, in one pass over the frames.

`Meter.measure` is the whole pipeline. The functions at the end teach the site's memory from what
it measured.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.capture.burst import Burst, CutShortError
from floodeye.config.model import Config
from floodeye.errors import CaptureError
from floodeye.images import resize_image, to_colour, to_grey
from floodeye.level.clarity import measure_clarity
from floodeye.level.composite import Averager, Composite, Stabiliser
from floodeye.level.cues import compute_cues
from floodeye.level.gauge import CompiledGauge, GaugeImage, PlacedFrame
from floodeye.level.locate import LevelModel, load_model, locate_line
from floodeye.level.memory import (
    MAX_REGISTRATION_STEPS,
    RememberedPicture,
    encode_jpeg,
    offer_picture,
)
from floodeye.level.overlay import draw_overlay
from floodeye.level.patches import fit_affine, scaling_matrix
from floodeye.level.picture_faults import Fingerprint, is_same_picture, take_fingerprint
from floodeye.level.quality import Estimate, PictureState, judge_line, make_reading
from floodeye.level.site import CameraSite, FrameAlignment
from floodeye.readings import Reading, utc_text

log = logging.getLogger(__name__)

FrameTaker = Callable[[int, Frame], None]
"""Takes a frame that the level uses, with its index in the burst. It must not raise."""


@dataclass
class BurstRecord:
    """What the steps have found in a burst so far. A burst that fails keeps what it had.

    `cut` is set if the burst has no whole frame, and `first` is what is left of one.
    """

    first: Frame | None = None
    cut: CutShortError | None = None
    frames: int = 0
    fingerprint: Fingerprint = ()
    alignment: FrameAlignment | None = None
    state: PictureState | None = None
    images: dict[str, GaugeImage] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Observation:
    """A reading, and what is needed to show where it came from.

    `placement` (2, 3) takes the reference's pixels around this gauge to those of `frame`.
    """

    reading: Reading
    estimate: Estimate
    gauge: CompiledGauge
    record: BurstRecord
    placement: Floats | None

    @property
    def frame(self) -> Frame | None:
        """The burst's first frame, if it could be read."""
        return self.record.first

    @property
    def fingerprint(self) -> Fingerprint:
        """The first frame's fingerprint, by which a frozen camera is noticed."""
        return self.record.fingerprint

    def overlay(self) -> Frame | None:
        """Draw the reading on the first frame, if there is one."""
        if self.frame is None:
            return None
        title = f"{self.reading.gauge} {utc_text(self.reading.time)}"
        if self.reading.simulated:
            title += " SIMULATED"
        return draw_overlay(self.frame, self.placement, self.gauge.level_rows, self.estimate, title)


@dataclass(frozen=True, eq=False)
class _AveragedBurst:
    """Each gauge's composite, and the frames at the burst's two ends, at the reference's size.

    A damaged burst shows the scene only within `intact`: left, top, right and bottom.
    `identical_frames` is 0 unless the burst holds nothing but copies of one frame.
    """

    composites: dict[str, Composite]
    first: PlacedFrame
    last: PlacedFrame
    intact: Floats | None
    identical_frames: int


class Meter:
    """The gauges of one camera, ready to measure its bursts.

    It starts with no memory of the site; give it one through `site.memory`. Raises `ConfigError`
    where a reference image or a gauge cannot be used.
    """

    def __init__(self, config: Config, camera_id: str, model: LevelModel | None = None) -> None:
        self._station = config.station.id
        self.site = CameraSite(config, camera_id, model or load_model())
        self.gauges = self.site.gauges

    def measure(self, burst: Burst, on_frame: FrameTaker | None = None) -> list[Observation]:
        """Measure a burst, and return one observation a gauge. An unusable burst is blind."""
        site, record = self.site, BurstRecord()
        try:
            frames = self._read_frames(burst, record)
            # 1. Register the first frame: find where the reference's ground lies in it.
            first = self._match_reference(next(frames), record)
            alignment = record.alignment = site.align(first)
            registration = alignment.registration
            # 2. Composite: straighten each gauge's region in every frame, and average it.
            placed = PlacedFrame(first, registration.placement)
            averaged = self._average(placed, frames, record, on_frame or (lambda *_: None))
        except CaptureError as error:
            log.warning("%s", error)
            blind = Estimate.blind(error.reason)
            return [self._make_observation(burst, record, name, blind) for name in self.gauges]

        state = record.state = PictureState(
            measure_clarity(registration),
            max(site.shape),
            is_registered=registration.found,
            is_same_view=registration.found or site.has_same_water(first),
            is_damaged=averaged.intact is not None,
            identical_frames=averaged.identical_frames,
        )
        observations = []
        for name, gauge in self.gauges.items():
            # 3. Water: run the segmentation network around the region.
            image = record.images[name] = gauge.segment(
                averaged.composites[name], averaged.first, averaged.last, averaged.intact
            )
            # 4. Cues: score every row as the waterline, against what the bank looked like before.
            evidence = compute_cues(image, site.known_banks(name, alignment.views))
            # 5. Locate: weigh the cues, and choose the row.
            line = locate_line(gauge, image, evidence, site.model)
            # 6. Quality: turn the row into a level and its reasons for doubt, or give no level.
            estimate = judge_line(gauge, image, line, state, site.model)
            observations.append(self._make_observation(burst, record, name, estimate))
        return observations

    def _read_frames(self, burst: Burst, record: BurstRecord) -> Iterator[Frame]:
        """Yield one frame or more, all of one size and the reference's aspect, or raise."""
        frames = _salvage_frames(burst, record)
        first = record.first = next(frames, None)
        if first is None:
            raise CaptureError(f"{burst.source}: holds no frames")
        if not self.site.has_aspect(first):
            (rows, columns), (height, width) = first.shape[:2], self.site.shape
            raise CaptureError(
                f"{burst.source}: is {columns} x {rows}, another shape than the {width} x {height} "
                "reference; restore the camera's setting, or take a new reference",
                "resolution_changed",
            )
        record.fingerprint, record.frames = take_fingerprint(first), 1
        yield first
        for frame in frames:
            if frame.shape[:2] != first.shape[:2]:
                raise CaptureError(f"{burst.source}: frames differ in size", "resolution_changed")
            yield frame

    def _match_reference(self, frame: Frame, record: BurstRecord) -> Frame:
        """Return a frame at the reference's size, with the channels of the burst's first frame."""
        assert record.first is not None
        if frame.shape[:2] != self.site.shape:
            frame = resize_image(frame, self.site.shape)
        return to_grey(frame) if record.first.ndim == 2 else to_colour(frame)

    def _average(
        self, first: PlacedFrame, rest: Iterator[Frame], record: BurstRecord, on_frame: FrameTaker
    ) -> _AveragedBurst:
        """Stabilise the later frames on the first, and average each gauge's region over them."""
        assert record.first is not None
        averagers = {name: Averager() for name in self.gauges}
        for name, gauge in self.gauges.items():
            averagers[name].add(gauge.straighten(*first))
        damage, stabiliser = self.site.find_new_damage(record.first), Stabiliser(first.frame)
        last, is_repeated = first, True
        on_frame(0, record.first)
        for index, frame in enumerate(rest, start=1):
            if not damage and self.site.find_new_damage(frame):
                continue  # the intact frames are enough
            on_frame(index, frame)
            is_repeated = is_repeated and is_same_picture(
                record.fingerprint, take_fingerprint(frame)
            )
            scaled = self._match_reference(frame, record)
            shake = np.vstack([stabiliser.motion(scaled), [0, 0, 1]])
            last = PlacedFrame(scaled, shake @ first.placement)
            for name, gauge in self.gauges.items():
                averagers[name].add(gauge.straighten(*last))
            record.frames += 1

        composites = {name: averager.composite() for name, averager in averagers.items()}
        is_repeated = is_repeated and all(
            np.array_equal(gauge.straighten(*first), gauge.straighten(*last))
            for gauge in self.gauges.values()
        )
        if is_repeated:  # copies of one frame do not show that the water is calm
            composites = {name: Composite(one.mean, None, 1) for name, one in composites.items()}
        intact = None
        if damage or record.cut:
            rows, columns = record.first.shape[:2]
            left, top, right, bottom = record.cut.intact if record.cut else (0, 0, columns, rows)
            box = np.array([left, top, right, min([bottom, *damage.lost_rows])])
            intact = box * np.tile(first.frame.shape[1::-1], 2) // np.tile((columns, rows), 2)
        identical_frames = record.frames if is_repeated else 0
        return _AveragedBurst(composites, first, last, intact, identical_frames)

    def _make_observation(
        self, burst: Burst, record: BurstRecord, name: str, estimate: Estimate
    ) -> Observation:
        gauge, placement = self.gauges[name], None
        if record.alignment and record.first is not None:
            rows, columns = np.divide(record.first.shape[:2], self.site.shape)
            to_frame = scaling_matrix(columns, rows) @ record.alignment.registration.placement
            placement = fit_affine(to_frame, gauge.pixels[::8, ::2].reshape(-1, 2))
        reading = make_reading(estimate, burst, self._station, name, record.frames)
        return Observation(reading, estimate, gauge, record, placement)


def _salvage_frames(burst: Burst, record: BurstRecord) -> Iterator[Frame]:
    """Yield a burst's whole frames or, if it has none, what is left of one that was cut short."""
    try:
        yield from burst.frames()
    except CutShortError as error:
        log.warning("%s", error)
        if record.first is None:
            record.cut = error
            yield error.frame


def learn_from_burst(meter: Meter, observations: Sequence[Observation]) -> bool:
    """Offer one burst's observations to the site's memory, and return whether that changed."""
    before = meter.site.memory
    if picture := _picture_to_remember(meter, observations):
        meter.site.memory = offer_picture(before, picture)
    return meter.site.memory != before


def learn_from_archive(
    meter: Meter, bursts: Sequence[Burst], track: Callable[[list[Burst]], Iterable[Burst]] = iter
) -> None:
    """Measure past bursts, and offer each to the memory. `track` may show each pass's progress."""
    waiting = list(bursts)
    # A picture too unlike the reference may register through one that was learned after it.
    for _ in range(MAX_REGISTRATION_STEPS):
        before, refused = meter.site.memory, []
        for burst in track(waiting):
            observations = meter.measure(burst)
            if picture := _picture_to_remember(meter, observations):
                meter.site.memory = offer_picture(meter.site.memory, picture)
            elif observations[0].record.alignment:
                refused.append(burst)
        if meter.site.memory == before:
            return
        waiting = refused


def _picture_to_remember(
    meter: Meter, observations: Sequence[Observation]
) -> RememberedPicture | None:
    """Return a burst's first frame if it was registered exactly and gave a good reading."""
    first = observations[0]
    alignment = first.record.alignment
    fullness = [
        np.interp(one.reading.level_m, (one.gauge.low_m, one.gauge.high_m), (0, 1))
        for one in observations
        if one.reading.quality == "good" and one.reading.level_m is not None
    ]
    if first.frame is None or alignment is None or not fullness:
        return None
    if not alignment.registration.is_exact or alignment.steps > MAX_REGISTRATION_STEPS:
        return None
    return RememberedPicture(
        encode_jpeg(resize_image(first.frame, meter.site.shape)),
        first.reading.time,
        alignment.registration.placement,
        alignment.steps,
        float(np.mean(fullness)),
    )
