"""Search, lock and coast, for frames that are fitted: what the loop asks, and does with answers."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Point
from ..estimates import Estimate, State
from ..events import SECOND, Events
from ..jobs.agenda import Item
from ..jobs.runner import Job
from ..lock.supervisor import Supervisor
from ..state import light
from ..state.snapshot import Proposal
from ..stepper import Stepper
from ..stream.mirror import Mirror
from .learning.jobs import Look, Lost, Sighting, look, review_motion
from .observer import Observer
from .reviews import CHANGE_OF_SCATTER, Reviews
from .sampler import photons_to_show
from .scene import FrameScene
from .sums import Sums, image_of
from .update import DARK, LIT

if TYPE_CHECKING:
    from .field import FieldObserver

# A search looks ever more rarely, up to whichever of these is the shorter.
_FRAMES_PER_LOOK, _SECONDS_PER_LOOK = 16, 0.25
_FRAMES_TO_DROP_A_START, _FRAMES_TO_SHOW_A_GAIN = 160, 64
# From asking for a review until it is due, unless that is over a quarter of the lock's age.
_SECONDS_PER_REVIEW = 0.05
_IN_CAMERA_UNITS = (
    "the frames do not show the camera's gain, so the rates are in its units and not in photons: "
    "set input.gain, or see what `photonlock inspect` finds"
)


class Follower:
    """It answers the tracker as a `Supervisor` does. `attend(t)` takes any job that is due."""

    def __init__(
        self,
        supervisor: Supervisor,
        stepper: Stepper,
        mirror: Mirror,
        attend: Callable[[int], None],
    ) -> None:
        self.count = 0
        self._supervisor, self._attend, self._mirror = supervisor, attend, mirror
        self._state, self._agenda, self._lock = supervisor.state, supervisor.agenda, supervisor.lock
        self._observer = Observer(self._state, stepper, mirror)
        self._reviews: Reviews | None = None
        """None while there is no lock."""
        self._sighting: Sighting | None = None
        self._sums, self._look_at, self._start = Sums(), 1, self._state.start
        self._is_alone = self._is_looking = False
        self._keeper, self._field = supervisor.field, None
        if self._keeper:
            from .field import FieldObserver

            self._field = FieldObserver(self._state, self._observer, self._keeper)

    @property
    def _followed_field(self) -> "FieldObserver | None":
        return self._field if self._supervisor.followed_field else None

    @property
    def scene(self) -> FrameScene | None:
        return self._observer.scene

    @property
    def is_searching(self) -> bool:
        return self._reviews is None

    @property
    def warnings(self) -> list[str]:
        is_settled = self._reviews and self._reviews.seen > _FRAMES_TO_SHOW_A_GAIN
        return [_IN_CAMERA_UNITS] if is_settled and self.scene and not self.scene.units.gain else []

    @property
    def camera(self) -> dict[str, float]:
        """What has been learnt of `[input]`."""
        if self.scene is None:
            return {}
        learnt = self.scene.units._asdict() | {"exposure": self._observer.exposure}
        learnt["gain"] = gain if (gain := learnt["gain"]) and gain > 1e-12 else None
        return {
            name: each for name, each in learnt.items() if each is not None and abs(each) < 1e15
        }

    def shown(self, count: int) -> Events:
        """Photons drawn from the newest pixels that were read, to make an image of."""
        image, corner = np.zeros((1, 1), np.float32), (0, 0)
        if self._sums.pairs:
            image = self._sums.pairs[0][0]
        elif (field := self._followed_field) and field.newest is not None:
            image = field.newest
        elif self._reviews:
            rows, columns = self._observer.region
            image, corner = image_of(self._observer.pixels), (columns.start, rows.start)
        return photons_to_show(image, corner, int(self._lock.since), count)

    def begin(self, t: int, previous: Estimate | None) -> None:
        had_lock, bank = not self.is_searching, self._state.bank
        self.search(t)
        if (
            had_lock
            and self.scene
            and previous is not None
            and previous["state"] != State.SEARCHING
        ):
            self._lock_on(t, self.scene, (previous["x"], previous["y"]))
        elif start := self._state.start:
            sigma, self._start = self._state.settings.tracker.start_sigma, start
            bank.start(t, start, bank.scene.spot if sigma is None else sigma**2 * np.eye(2))
            self._lock.presumed, self._lock.since = True, t

    def notice_the_mask(self) -> None:
        self._observer.notice_the_mask()

    def search(self, _t: int) -> None:
        self._drop()
        self._sums, self._look_at = Sums(), 1

    def answer(self, _t: int) -> None:
        self._lock.calling, readers = False, self._state.readers
        if readers.whiteness.is_wanted and self._reviews:
            alarms = readers.whiteness.answer(int(readers.track.count))
            if alarms.is_raised.any():
                self._reviews.note_new_motion()
            self._ask(partial(review_motion, alarms), None)

    def take_over(self, t: int, period: int, scene: FrameScene) -> None:
        """A lock that was made photon by photon goes on."""
        self._observer.period = period
        self._lock_on(t, scene, None)

    def take(self, frame: Any, t: int, period: int) -> None:
        self.count, self._observer.period, reviews = self.count + 1, period, self._reviews
        outcome = (self._followed_field or self._observer).observe(frame, t) if reviews else DARK
        if outcome == LIT and reviews:
            reviews.seen += 1
            if reviews.seen >= reviews.next:
                self._learn(reviews, frame)
            if self._field:
                self._field.gather(frame, self._allowance)
        elif outcome == DARK:
            self._seek(frame, t)
        if self._sighting:
            self._adopt(self._sighting, frame, t)

    def _adopt(self, sighting: Sighting, frame: Any, t: int) -> None:
        lock, start, was_presumed = self._lock, self._start, self._lock.presumed
        self._is_alone, reviews = sighting.is_alone, self._lock_on(t, *sighting[:2])
        if self._observer.observe(frame, t) == LIT:
            # The mirror waits for a second frame.
            reviews.seen, lock.following, lock.presumed = 1, self.count > 1, self.count == 1
            if self._field:
                self._field.gather(frame, 0)
        else:
            # One bad frame can put a spot in a mean of many.
            self._drop()
            self._start, lock.presumed, lock.count = start, was_presumed, lock.count - 1

    def compile(self, scene: FrameScene) -> None:
        """It spoils the estimate."""
        self.take_over(0, SECOND, scene)
        self._observer.observe(blank := np.zeros(self._state.settings.detector.size[::-1]), 0)
        self._observer.cutting()
        if self._field:
            self._field.compile(blank)

    def _learn(self, reviews: Reviews, frame: Any) -> None:
        self._lock.following, self._lock.presumed = True, False
        if self._sums.count:
            self._sums, self._look_at = Sums(), 1
        if self._followed_field:
            return reviews.attend_to_the_motion()
        fits_badly = reviews.seen == 2 and self._observer.fit.scatter > CHANGE_OF_SCATTER**2
        if fits_badly and not self._state.start:
            self._look_for_a_cloud(frame)
        reviews.attend(frame, self.count)

    def _look_for_a_cloud(self, frame: Any) -> None:
        """A picture that fails in its very next frame may be of one speckle."""

        def take(sighting: Sighting | None) -> None:
            if sighting and self.scene and sighting.holds(self._state.place, self.scene):
                self._sighting = sighting

        newest = self._observer.image_of(frame), None
        self._ask(partial(look, Look([newest], newest, frame.copy(), None, None)), take)

    def _seek(self, frame: Any, t: int) -> None:
        if self._reviews and (not self._lock.following or self._observer.has_coasted_long):
            self._drop()
        elif self._reviews:
            self._reviews.next = 0
        self._sums.add(self._observer.image_of(frame))
        if self._start and self._sums.count > _FRAMES_TO_DROP_A_START:
            self._start, self._lock.presumed = None, False
        # Only the first frame of all is trusted by itself.
        if self._sums.count >= max(self._look_at, min(self.count, 2)) and not self._is_looking:
            self._look(frame)
            self._attend(t)

    def _look(self, frame: Any) -> None:
        sums, scene, lost, observer = self._sums, self.scene, None, self._observer
        longest = min(_FRAMES_PER_LOOK, max(round(_SECONDS_PER_LOOK * SECOND / observer.period), 2))
        self._look_at, self._is_looking = sums.count + min(sums.count, longest), True
        if field := self._followed_field:
            job = field.matching([later for later, _ in sums.take_fresh()])
            return self._agenda.put_first(Item(job, 0, self._matched, self._stop_looking))
        if self._reviews and scene:
            peak = scene.scale * float(observer.usual.light)
            peak = min(peak, max(scene.units.saturation - scene.floor, 1e-9 * peak))
            lost = Lost(self._state.place, scene.width, peak, self._is_alone)
        view = Look(sums.take_fresh(), sums.pairs[0], frame.copy(), self._start, lost)
        self._agenda.put_first(Item(partial(look, view), 0, self._looked, self._stop_looking))

    def _stop_looking(self) -> None:
        self._is_looking = False

    def _matched(self, proposal: Proposal) -> None:
        self._stop_looking()
        if self._keeper and proposal.result and self._lock.coasting:
            self._keeper.take_match(proposal.result, int(self._lock.since))

    def _looked(self, proposal: Proposal) -> None:
        proposal.put_in_force(self._state)
        self._supervisor.log_warnings()
        self._stop_looking()
        # If the answer is late, the light may have come back by itself.
        self._sighting = proposal.result if self.is_searching or self._lock.coasting else None

    def _lock_on(self, t: int, scene: FrameScene, place: Point | None) -> Reviews:
        """With no `place`, the posterior and the lock are kept."""
        state, lock = self._state, self._lock
        x, y = np.subtract(place or state.place, self._mirror.shift_at(t)).tolist()
        locks, age = int(lock.count), state.age
        self._drop()
        self._observer.begin(scene, (x, y))
        moments = state.bank.prior((x, y), scene.width**2 * np.eye(2)) if place else None
        light.begin_lock(state, t, moments, t)
        lock.count, state.readers.window.age = locks + bool(place), 0.0 if place else age
        self._supervisor.learner.motion.begin()
        self._reviews = Reviews(self._observer, self._ask)
        return self._reviews

    def _drop(self) -> None:
        self._lock.drop()
        self._agenda.clear()
        if self._keeper and self._field:
            self._keeper.forget()
            self._field.begin()
        self._reviews = self._sighting = self._start = None
        self._is_looking = False

    def _ask(self, job: Job, take: Callable[[Any], Any] | None) -> None:
        """`take` gets None if the job fails. With no `take`, the job is tried again."""

        def put_in_force(proposal: Proposal) -> None:
            proposal.put_in_force(self._state)
            if take:
                take(proposal.result)

        self._agenda.add(Item(job, self._allowance, put_in_force, take and partial(take, None)))

    @property
    def _allowance(self) -> int:
        frames = max(round(_SECONDS_PER_REVIEW * SECOND / self._observer.period), 1)
        return min(frames, self._reviews.seen // 4 if self._reviews else 0)
