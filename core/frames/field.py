"""Fitted frames of a field: one update from all its sources, and an image to find more in."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats, Point, Singles
from ..compiler.jit import inlined, kernel
from ..compiler.records import Records
from ..estimators.filtering import bank_position_at
from ..evidence.journal import Journal
from ..evidence.lock import TESTED_BRIGHTNESS
from ..evidence.readers import Readers
from ..field.catalogue import Catalogue, Field, Source
from ..field.census import take_census
from ..field.finding import Noise
from ..field.jobs import blank_image, match_image, review_image
from ..field.keeper import GROWTH, Keeper
from ..field.keeping import count_the_light, learn_the_width, set_turning
from ..field.stamps import SCAN_STEPS, Frame, Sight, align_the_first, count_frame, fit_field, scan
from ..field.steadied import Steadied
from ..field.turning import weigh_angle
from ..jobs.runner import Job
from ..model.design import Design
from ..model.parameters import Model
from ..model.turn import angle_variance, set_angle
from ..state.loop_state import LoopState
from .fitting import OUTLIER
from .observer import Observer
from .scene import FrameScene
from .update import CUSUM_TO_COAST, LIT, Following, blur_of, take_sight

# In frames: the longest wait between two reviews, and the most that go into one image.
_LONGEST_WAIT, _MOST_IN_AN_IMAGE, _FRAMES_PER_CHECK = 2**14, 2**10, 128
# A prior that is wider than this share of the spot's variance is scanned before it is fitted.
_WIDE = 0.25
_DIMMEST = 0.02
# Until the frames are worth this many, the first source's width may be far off.
_PHOTONS_OF_A_SHAPE = 128.0


class FieldObserver:
    """It gathers frames from the start of a lock, and takes them in once there is a field."""

    def __init__(self, state: LoopState, observer: Observer, keeper: Keeper) -> None:
        self._state, self._observer, self._keeper = state, observer, keeper
        self._field = keeper.catalogue.fields[0]
        self._columns = np.zeros(max(state.settings.detector.size))
        self.begin()

    @property
    def _scene(self) -> FrameScene:
        """The first source's, as it was when the field began."""
        assert self._observer.scene is not None
        return self._observer.scene

    def begin(self) -> None:
        self._image: Steadied | None = None
        self.newest: Singles | None = None
        self._seen_at = 0.0, 0.0
        self._seen, self._review_at, self._is_waiting = 0, 1, False

    def observe(self, frame: Any, t: int) -> int:
        self.newest = image = self._observer.image_of(frame)
        own = *self._keeper.catalogue, image, float(self._scene.units.saturation), self._columns
        return self._observer.observe_with(observe_field, own, t)

    def compile(self, frame: Any) -> None:
        """It spoils the estimate."""
        self._keeper.compile()
        self.observe(frame, 0)
        self._align_the_first()
        blank_image(self._state, self._keeper.pose).add_frame(
            np.zeros((1, 1), np.float32), self._keeper.pose
        )

    def gather(self, frame: Any, allowance: int) -> None:
        """Call for each frame in which the light was seen."""
        keeper, self._seen = self._keeper, self._seen + 1
        if not keeper.is_in_force:
            self.newest, self._seen_at = self._observer.image_of(frame), self._observer.seen
        if not self._seen % _FRAMES_PER_CHECK and keeper.has_changed:
            self._review_at = min(self._review_at, self._seen + _FRAMES_PER_CHECK)
        if self.newest is not None and self._seen > self._review_at - _MOST_IN_AN_IMAGE:
            self._image = self._image or blank_image(self._state, keeper.pose)
            self._image.add_frame(self.newest, keeper.pose)
        is_ready = self._state.age >= _PHOTONS_OF_A_SHAPE and not self._is_waiting
        if self._seen >= self._review_at and self._image and is_ready:
            view, self._is_waiting = (
                keeper.view(self._scene.total * float(self._observer.usual.light)),
                True,
            )
            job = partial(review_image, view, self._image, self._noise())
            wait = min(math.ceil(2 * GROWTH * self._seen), _LONGEST_WAIT)
            self._image, self._review_at = None, self._seen + wait
            keeper.ask(job, view, allowance, self._reviewed)

    def _reviewed(self) -> None:
        self._is_waiting, field = False, self._field
        if self._keeper.is_in_force and not field.camera.floor:
            field.camera.floor, field.camera.gain = self._scene.pixel_noise
            field.level, field.camera.least_floor = (
                self._scene.floor,
                (1e-4 * self._scene.scale) ** 2,
            )
            self._align_the_first()

    def _align_the_first(self) -> None:
        spot, (fields, sources, _, _) = self._state.bank.model.spot, self._keeper.catalogue
        frame = self.newest, float(self._scene.units.saturation), (spot[0], spot[2]), self._columns
        align_the_first(fields, sources, frame, self._seen_at)

    def _noise(self) -> Noise:
        """At first it is what the first source's own fit has learnt."""
        if self._keeper.is_in_force and self._field.camera.floor:
            return Noise(float(self._field.camera.floor), float(self._field.camera.gain))
        return Noise(*self._scene.pixel_noise)

    def matching(self, means: list[Singles]) -> Job:
        """A job that looks for the whole field in each of these means of frames."""
        keeper, images = self._keeper, list[Steadied]()
        for mean in means:
            images.append(blank_image(self._state, keeper.pose))
            images[-1].add_frame(mean, keeper.pose)
        return partial(_match_any, keeper.view(0.0), images, self._noise())


def _match_any(view: Any, images: list[Steadied], noise: Noise, learner: Any) -> Any:
    matches = (match_image(view, image, noise, 1.0, learner) for image in images)
    return next(filter(None, matches), None)


@kernel
def observe_field(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    records: Records[Following],
    journal: Journal | None,
    fields: Records[Field],
    sources: Records[Source],
    starts: Any,
    members: Any,
    image: Singles,
    saturation: float,
    columns: Floats,
    t: int,
) -> int:
    """Like `observe`."""
    model, readers, following, field = models[0], all_readers[0], records[0], fields[0]
    catalogue, turn = Catalogue(fields, sources, starts, members), model.turn
    frame = Frame(image, saturation, (model.spot[0], model.spot[2]), columns)
    position, blur = bank_position_at(design, model, memory, t), blur_of(design, model, following)
    x, y, shift = position[0], position[1], following.mean_shift
    pivot = x + turn.anchor[0] + shift[0], y + turn.anchor[1] + shift[1]
    sight = _find(catalogue, model, frame, pivot, position[2] + readers.shot.jitter + blur)
    evidence, before = _evidence(sight), (turn.angle, turn.variance, turn.t)
    turned = _turn(model, field, following, sight, t) if evidence > 0 else 0.0
    seen = (
        x + sight.miss[0] + turned * sight.centre[1],
        y + sight.miss[1] - turned * sight.centre[0],
    )
    variance = sight.variance + turn.variance * (sight.centre[0] ** 2 + sight.centre[1] ** 2) / 2
    own = variance, 0.0, variance
    outcome = take_sight(
        design, model, memory, readers, following, journal, t, position, seen, own, evidence, 0.0
    )
    if outcome != LIT:
        turn.angle, turn.variance, turn.t = before
        return outcome
    count_frame(catalogue, turn, frame, pivot, sight)
    set_angle(turn, turn.angle)
    if field.photons >= field.photons_due:
        take_census(catalogue, turn, learn_the_width(design, model, field))
    count_the_light(model, readers, field, sources)
    readers.shot.signal_rate = field.total * following.photons_per_value / model.frame_time
    return LIT


@inlined
def _find(catalogue: Catalogue, model: Model, frame: Frame, pivot: Point, variance: float) -> Sight:
    """Light that is not where it should be is sought farther off."""
    turn, start = model.turn, (0.0, 0.0)
    if variance > _WIDE * model.spot[0]:
        start = scan(catalogue, turn, frame, pivot, variance)
    sight = fit_field(catalogue, turn, frame, pivot, start)
    if _evidence(sight) < 0 or sight.brightness < 0.5 - OUTLIER * math.sqrt(
        sight.brightness_variance
    ):
        start = scan(catalogue, turn, frame, pivot, SCAN_STEPS**2 * model.spot[0])
        sight = fit_field(catalogue, turn, frame, pivot, start)
    return sight


@inlined
def _evidence(sight: Sight) -> float:
    """The log-likelihood ratio for a field against none. One that is plainly there is lit."""
    brightness, variance = sight.brightness, sight.brightness_variance
    if not variance < math.inf:
        return -math.inf
    ratio = TESTED_BRIGHTNESS * (brightness - TESTED_BRIGHTNESS / 2) / variance
    is_plain = brightness > max(OUTLIER * math.sqrt(variance), _DIMMEST)
    return max(ratio, CUSUM_TO_COAST) if is_plain else ratio


@inlined
def _turn(model: Model, field: Field, following: Following, sight: Sight, t: int) -> float:
    """Update the angle, but not yet its cosine and sine. Returns the step."""
    turn = model.turn
    if not sight.angle_information:
        return 0.0
    turn.blur = turn.diffusivity * model.frame_time * following.exposure / 12
    noise = 1 / sight.angle_information
    if field.turning.is_learnt:
        set_turning(field, turn, weigh_angle(field.turning, t, turn.angle + sight.angle, noise))
    variance = angle_variance(turn, t)
    step = sight.angle * variance / (variance + noise)
    turn.t, turn.angle, turn.variance = t, turn.angle + step, variance * noise / (variance + noise)
    return step
