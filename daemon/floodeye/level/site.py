"""What is known of a camera's site: its gauges, and the pictures to compare new ones with."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.config.cameras import FurtherReference
from floodeye.config.model import Config
from floodeye.errors import ConfigError
from floodeye.images import resize_image
from floodeye.level.cues import KnownBank, compute_cues
from floodeye.level.gauge import compile_gauges, read_picture, read_reference
from floodeye.level.locate import LevelModel, locate_line
from floodeye.level.memory import RememberedPicture, make_thumbnail, thumbnail_distance
from floodeye.level.patches import scaling_matrix
from floodeye.level.picture_faults import Damage, find_damage
from floodeye.level.registration import Registrar, Registration
from floodeye.level.water import find_water, logistic

log = logging.getLogger(__name__)

_WHOLE_VIEW_PX = 320
_WATER_WEIGHT = 0.1  # in registration; not none, since the network can mistake a plain wall
_ENOUGH_SUPPORT = 8.0
_MAX_SIMILAR_VIEWS = 2
_ASPECT_TOLERANCE = 0.01  # codecs round sizes: 1920 x 1088 is still 16:9


class SiteView:
    """A picture of the site, at the reference's size. What it shows is worked out on first use.

    `placement` takes the reference's pixels to this picture's, through `steps` registrations.
    `levels_m` holds the water's level in it for the gauges where the user has stated that.
    """

    def __init__(
        self,
        frame: Callable[[], Frame],
        placement: Floats,
        steps: int = 0,
        levels_m: Mapping[str, float] | None = None,
    ) -> None:
        self.frame, self.placement, self.steps = frame, placement, steps
        self.levels_m = levels_m or {}
        self.registrar: Registrar | None = None
        self.banks: dict[str, KnownBank | None] = {}

    @cached_property
    def thumbnail(self) -> Floats:
        """The picture's light and colour, by which similar views are found."""
        return make_thumbnail(self.frame())

    @cached_property
    def water(self) -> Floats:
        """The probability of water, on a coarse grid over the whole picture."""
        return logistic(find_water(self.frame(), _WHOLE_VIEW_PX).water)


@dataclass(frozen=True, eq=False)
class FrameAlignment:
    """Where a picture lies on the reference, and the views that it should be compared with.

    `steps` counts the registrations that lead from the reference to the picture.
    """

    registration: Registration
    steps: int
    views: Sequence[SiteView]


class CameraSite:
    """One camera's compiled gauges, its references, and the pictures that it has learned.

    Raises `ConfigError` where a reference or a gauge cannot be used.
    """

    def __init__(self, config: Config, camera_id: str, model: LevelModel) -> None:
        self.camera = camera = next(one for one in config.cameras if one.id == camera_id)
        self.model = model
        picture = read_reference(camera)
        self.shape = picture.shape[:2]
        self.gauges = compile_gauges(config, camera, picture)
        self._usual_damage = find_damage(picture)
        stated = {
            g.id: g.reference_level_m for g in config.gauges if g.reference_level_m is not None
        }
        self.reference = SiteView(lambda: picture, np.eye(3), 0, stated)
        self.advice: list[str] = []  # what `floodeye check` should say of the references
        self._further: list[SiteView] = []
        self._learned: dict[RememberedPicture, SiteView] = {}
        known_gauges = [gauge.id for gauge in config.gauges]
        for further in camera.further_references:
            self._add_further_reference(further, known_gauges)

    @property
    def memory(self) -> list[RememberedPicture]:
        """The learned pictures. Setting them keeps what was worked out for those that stay."""
        return list(self._learned)

    @memory.setter
    def memory(self, pictures: Sequence[RememberedPicture]) -> None:
        self._learned = {
            one: self._learned.get(one) or SiteView(one.frame, one.placement, one.steps)
            for one in pictures
        }

    def has_aspect(self, frame: Frame) -> bool:
        """Tell whether a frame has the reference's aspect ratio."""
        rows, columns = np.divide(frame.shape[:2], self.shape)
        return bool(abs(columns / rows - 1) <= _ASPECT_TOLERANCE)

    def find_new_damage(self, frame: Frame) -> Damage:
        """Find damage in a frame of any size, leaving out what the reference shows too."""
        return find_damage(frame).without(self._usual_damage, len(frame) / self.shape[0])

    def align(self, frame: Frame) -> FrameAlignment:
        """Register a frame of the reference's size: to the reference, or else through a view."""
        others = [*self._further, *self._learned.values()]
        if others:
            thumbnail = make_thumbnail(frame)
            others = sorted(others, key=lambda view: thumbnail_distance(view.thumbnail, thumbnail))
        views = [self.reference, *others[:_MAX_SIMILAR_VIEWS]]
        best, steps = self._register(frame, self.reference), 1
        for view in views[1:]:
            if best.support >= _ENOUGH_SUPPORT:
                break
            found = self._register(frame, view)
            if found.found and (not best.found or found.support > best.support):
                best = replace(found, placement=found.placement @ view.placement)
                steps = view.steps + 1
        return FrameAlignment(best, steps, views)

    def has_same_water(self, frame: Frame) -> bool:
        """Tell whether there is still water where the reference has it, as after a small turn."""
        then = self.reference.water
        now = resize_image(logistic(find_water(frame, _WHOLE_VIEW_PX).water), then.shape)
        return bool(np.sum(then * now) > 0.5 * then.sum())

    def known_banks(self, gauge_id: str, views: Sequence[SiteView]) -> list[KnownBank]:
        """Return what these views show of a gauge, less those whose waterline is in doubt."""
        for view in views:
            if gauge_id not in view.banks:
                view.banks[gauge_id] = self._read_bank(gauge_id, view)
        return [bank for view in views if (bank := view.banks[gauge_id])]

    def _read_bank(self, gauge_id: str, view: SiteView) -> KnownBank | None:
        gauge = self.gauges[gauge_id]
        image = gauge.segment_still(view.frame(), view.placement)
        if gauge_id in view.levels_m:
            return KnownBank(image, gauge.boundary_at(view.levels_m[gauge_id]))
        stated = [one for one in self._further if gauge_id in one.levels_m]
        # Only the user's references are compared with, so that no learned picture misleads another.
        trusted = [] if view is self.reference else [self.reference, *stated]
        evidence = compute_cues(image, self.known_banks(gauge_id, trusted))
        line = locate_line(gauge, image, evidence, self.model)
        is_sure = line.confidence >= self.model.good_confidence
        if is_sure or view is self.reference:
            # Over a drowned gauge, the margin may be water too.
            return KnownBank(image, 0 if line.range == "above" else line.boundary, is_sure)
        return None

    def _register(self, frame: Frame, view: SiteView) -> Registration:
        if view.registrar is None:
            view.registrar = Registrar(view.frame(), self._weigh_fixed_ground(view))
        return view.registrar.register(frame)

    def _weigh_fixed_ground(self, view: SiteView) -> Floats:
        """Return a coarse map of weights for registration: low on water, and 0 in exclusions."""
        shape = 4 * np.array(view.water.shape)
        fixed = 1 - (1 - _WATER_WEIGHT) * resize_image(view.water, tuple(shape))
        shrink = scaling_matrix(*(shape / self.shape)[::-1]) @ view.placement
        for corners in self.camera.exclusions:
            points = cv2.perspectiveTransform(np.array([corners], float), shrink)
            cv2.fillPoly(fixed, [np.clip(points[0], -1e6, 1e6).round().astype(np.int32)], 0)
        return fixed

    def _add_further_reference(
        self, further: FurtherReference, known_gauges: Sequence[str]
    ) -> None:
        key = f"cameras[{self.camera.id}].further_references"
        if unknown := sorted(further.levels_m.keys() - set(known_gauges)):
            raise ConfigError(
                f"{key}: levels_m of {further.file.name} names {unknown[0]}, which is no gauge; "
                f"use {', '.join(self.gauges)}"
            )
        picture = read_picture(further.file, key)
        if not self.has_aspect(picture):
            raise ConfigError(
                f"{key}: {further.file.name} has another shape than the reference; remove it"
            )
        picture = resize_image(picture, self.shape)
        registration = self.align(picture).registration
        if registration.found or further.same_aim:
            view = SiteView(lambda: picture, registration.placement, 0, further.levels_m)
            self._further.append(view)
            return
        self.advice.append(
            f"{key}: {further.file.name} does not match the reference, and is not used; if the "
            "camera was aimed exactly the same, give it same_aim = true"
        )
        log.warning("%s", self.advice[-1])
