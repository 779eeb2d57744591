"""Takes a frame in, as a list of photons or as an image to be fitted.

Sparse counts of a dim spot are its photons, and the bank weighs each one. Any other frame is an
observation of its own, which the follower makes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import PhotonlockError
from ..estimates import Estimate
from ..events import MAX_TIME, SECOND, Events
from ..lock.supervisor import Supervisor
from ..model.picture import Picture
from ..plan import plan
from ..state import light
from ..stepper import Stepper
from ..stream.history import NO_SHIFTS
from ..stream.mirror import Mirror
from .follower import Follower
from .photons import photons_in, sampled, sparse_total
from .scene import scene_of_counts

# A spot with more photons a frame shows in each one.
_BRIGHT = 8.0
# So many frames in a row that are sparse, or are not, change how they are taken.
_SPARSE_TO_SWITCH, _OTHERS_TO_SWITCH, _CHECK_EVERY = 16, 2, 8
_MOST_PHOTONS = 2**22


class FrameIntake:
    """It answers the tracker as a `Supervisor` does. `attend(t)` takes any job that is due."""

    def __init__(
        self,
        supervisor: Supervisor,
        stepper: Stepper,
        mirror: Mirror,
        attend: Callable[[int], None],
    ) -> None:
        self.follower = Follower(supervisor, stepper, mirror, attend)
        self.is_fitting = False
        self._supervisor, self._stepper, self._attend = supervisor, stepper, attend
        self._state, self._mirror, self._lock = supervisor.state, mirror, supervisor.lock
        self._camera, self._model = self._state.settings.input, self._state.bank.model
        self._may_fit = plan(self._state.settings, has_frames=True).fitted_frames
        self._by_photon = stepper.ensemble or supervisor
        self._epoch: tuple[int, Estimate | None] | None = None
        self._is_new, self._odd_frames, self._previous = True, 0, MAX_TIME
        stepper.pacer.chooses = False

    @property
    def camera(self) -> dict[str, float]:
        """What has been learnt of `[input]`, and is not given."""
        counts = {"offset": 0.0, "gain": 1.0, "read_noise": 0.0}
        learnt = self.follower.camera if self.is_fitting else counts
        return learnt | self._camera.model_dump(include=set(learnt), exclude_none=True)

    @property
    def _decider(self) -> Any:
        return self.follower if self.is_fitting else self._by_photon

    def begin(self, t: int, previous: Estimate | None) -> None:
        """It waits for the frame, which shows how it is to be taken."""
        self._epoch = t, previous

    def search(self, t: int) -> None:
        self._decider.search(t)

    def answer(self, t: int) -> None:
        self._decider.answer(t)

    def take(self, frame: Any, t: int, period: int) -> None:
        """Its exposure was about `t`. Both times are in nanoseconds."""
        if self.is_fitting and not self._epoch:
            follower = self.follower
            if not follower.is_searching or not (
                self._odd_frames or follower.count % _CHECK_EVERY == 0
            ):
                self._odd_frames = 0
                return follower.take(frame, t, period)
        photons = photons_in(frame, self._camera)
        bits = self._state.mask.bits
        total = sparse_total(photons, bits) if self._may_fit else float(photons.sum(dtype=float))
        self._model.frame_time, self._lock.period = period / SECOND, period
        if self._is_new:
            self._is_new = False
            self._fit(total < 0)
        if epoch := self._epoch:
            self._epoch = None
            self._decider.begin(*epoch)
            self._stepper.choose_the_pace()
        self._odd_frames = (self._odd_frames + 1) * ((total < 0) != self.is_fitting)
        if self._odd_frames >= (_SPARSE_TO_SWITCH if self.is_fitting else _OTHERS_TO_SWITCH):
            self._switch(t - period, period, False)
        if self.is_fitting:
            return self.follower.take(frame, t, period)
        self._take_photons(photons, total, t, period)
        is_bright = self._lock.is_calm and self._model.seen_rate * period > _BRIGHT * SECOND
        # A field's photons say more one by one, since its sources may overlap.
        if is_bright and self._may_fit and not self._supervisor.field:
            self._switch(t, period, True)

    def compile(self) -> None:
        """It spoils the estimate."""
        photons = photons_in(np.zeros((1, 1)), self._camera)
        sampled(photons, 0.0, (0, 0), (0, 0), self._state.mask.bits)
        if self._may_fit:
            sparse_total(photons, self._state.mask.bits)
            self.follower.compile(scene_of_counts(np.eye(2), 1.0, 1.0, self._state.mask.dims))

    def _fit(self, is_fitting: bool) -> None:
        agenda, self._odd_frames = self._supervisor.agenda, 0
        agenda.clear()
        agenda.counter = self.follower if is_fitting else self._state.history
        self.is_fitting = self._state.readers.shot.is_in_use = is_fitting
        self._model.measured_information, self._lock.calling = 0.0, False

    def _switch(self, t: int, period: int, keeps_the_lock: bool) -> None:
        state, seconds = self._state, period / SECOND
        self._fit(not self.is_fitting)
        if not self.is_fitting:
            self._supervisor.resume(t)
        elif keeps_the_lock:
            model, camera, spot = self._model, self._camera, state.bank.gaussian.covariance
            photons, floor = model.seen_rate * seconds, model.background_density * seconds
            scene = scene_of_counts(spot, photons, floor, state.mask.dims)
            light.show_picture(state, bytes(Picture.DTYPE.itemsize))
            self.follower.take_over(t, period, scene.seen_by(camera.offset, camera.gain))
        elif self._lock.presumed:
            self.follower.begin(t, None)
        else:
            self.follower.search(t)

    def _take_photons(self, photons: Any, total: float, t: int, period: int) -> None:
        # The period is a mean, so a frame may come sooner. Its photons must still follow the last
        # one's, since a step back in time gives the filter a negative variance.
        began = self._previous if t - period < self._previous < t else t - period
        self._previous = t
        if total > _MOST_PHOTONS:
            raise PhotonlockError(
                f"a frame holds {total:.3g} photons, and where frames are not fitted the limit is "
                f"{_MOST_PHOTONS:,}: check input.offset and input.gain"
            )
        if total < 0:
            self._state.readers.excuse(t - began)
            self._state.history.gaps.append((began, t))
            return
        # A search measures a rate from the events' times, so it gets them over the exposure.
        span = t if self._lock.following or not self._may_fit else began, t
        events = sampled(photons, total, (0, 0), span, self._state.mask.bits)
        self._run(events, self._mirror.mean_shift(t, period))

    def _run(self, events: Events, shift: tuple[float, float] | None) -> None:
        history = self._state.history
        while len(events):
            space = history.space()[: len(events)]
            space.view(np.int64)[:], shifts = events[: len(space)].view(np.int64), NO_SHIFTS
            if shift is not None:
                (shifts := history.space_for_shifts(len(space)))[:] = shift
            taken = self._stepper.step(space, shifts)
            history.passed(taken)
            events = events[taken:]
            if self._lock.calling and len(events):
                self._attend(int(events[0]["t"]))
