"""Takes a frame in: which of its pixels, how many photons to an event, and by which update.

A dim frame is simply its photons, as events at its time. A bright one is sampled, and the samples
go through the same loop so that lock and learning see them. What they did to the estimate is then
undone, and the frame itself is weighed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Point, Singles
from ..compiler.jit import bound, in_python
from ..errors import PhotonlockError
from ..estimators.bank import Bank
from ..events import MAX_TIME, SECOND, Events, make_events
from ..evidence.background import level_at
from ..lock.supervisor import Supervisor
from ..loops.other_light import is_in_use
from ..model.mixture import Mixture
from ..plan import plan
from ..settings import Settings
from ..stepper import Stepper
from ..stream.history import NO_SHIFTS
from .outliers import Flashes, Rays
from .sampling import photons_in, sampled
from .weighing import Patch, unsaturate, weigh_frame

# The most events of a frame: of the spot, of all about it, and of a whole one in a search.
_OF_THE_SPOT, _ABOUT_IT, _IN_A_SEARCH = 192, 1024, 32_768
# A new weight begins the learning again, so it must be off by these factors first.
_TOO_LIGHT, _TOO_HEAVY = 2.0, 8.0
# With more photons, or a likelier firing of a one-bit pixel, the frame itself is weighed.
_BRIGHT_PHOTONS, _SATURATING = 8.0, 0.15
# A frame with no more pixels is always read whole. Of a larger one, the rest is only sampled.
_SMALL_FRAME, _SAMPLE_EVERY, _PHOTONS_REMEMBERED = 128 * 128, 16, 4096.0
_WIDTHS_ABOUT_A_START, _USUAL_WIDTH = 24.0, 2.0
_MOST_PHOTONS = 2**22
_NOTHING_FOREIGN = np.zeros((0, 0), np.float32)


class FrameIntake:
    """`attend(t)` answers the loop's call, and takes any step of a search or review that is due."""

    def __init__(
        self,
        settings: Settings,
        bank: Bank,
        supervisor: Supervisor,
        stepper: Stepper,
        attend: Callable[[int], None],
    ) -> None:
        self._camera, self._bank, self._model = settings.input, bank, bank.model
        self._supervisor, self._stepper, self._attend = supervisor, stepper, attend
        self._readers, self._lock, self._mask = supervisor.readers, supervisor.lock, supervisor.mask
        self._samples = plan(settings, has_frames=True).sampled_frames
        self._is_one_bit = (settings.input.offset, settings.input.gain) == (0, 1)
        self._is_small, self._was_whole = math.prod(settings.detector.size) <= _SMALL_FRAME, True
        spot = settings.spot.gaussian
        width = _USUAL_WIDTH if spot is None else math.sqrt(spot.max())
        self._about_a_start = _WIDTHS_ABOUT_A_START * max(width, settings.tracker.start_sigma or 0)
        self._background_sample, self._previous = (0.0, 0.0), MAX_TIME
        self._rays, self._flashes, self._has_jumped = Rays(), Flashes(), False
        stepper.pacer.chooses = False
        self._weigh = bound(weigh_frame, *stepper.parts)

    def take(self, frame: Any, t: int, span: int, shift: Point | None) -> None:
        """It was exposed for `span` nanoseconds about `t`, with the mirror's mean `shift`."""
        model, lock = self._model, self._lock
        model.frame_time, lock.period = span / SECOND, span
        # The period is a mean, so a frame may come sooner. Its events must still follow the last
        # one's, since a step back in time gives the filter a negative variance.
        began = self._previous if t - span < self._previous < t else t - span
        self._previous = t
        patch = self._patch(frame, t, shift or (0.0, 0.0))
        if is_screened := self._samples and lock.following:
            patch = self._mended(patch)
        else:
            self._flashes.forget()
        total = float(patch.photons.sum())
        if is_screened and self._flashes.is_flash(total, bool(lock.coasting)):
            self._readers.excuse(t - began)
            self._supervisor.history.gaps.append((began, t))
            return
        if not self._samples:
            if total > _MOST_PHOTONS:
                raise PhotonlockError(
                    f"a frame holds {total:.3g} photons, and with tracker.bare or the ensemble the "
                    f"limit is {_MOST_PHOTONS:,}: check input.offset and input.gain"
                )
            self._run(sampled(patch.photons, total, patch[2:4], (t, t), patch.bits), shift, False)
            return
        weight, is_following = self._weight_for(total, began), bool(lock.following)
        self._readers.background.sampled_rate = (
            0 if self._was_whole else self._sample_background(frame, patch)
        )
        signal = float(model.seen_rate) * weight * span / SECOND
        is_saturating = patch.is_one_bit and signal > _SATURATING * math.tau * model.spot[0]
        is_bright = is_following and (weight > 1 or signal > _BRIGHT_PHOTONS or is_saturating)
        shares = patch.photons * np.float32(1 / weight)
        if is_following and is_saturating:
            unsaturate(self._bank.design, self._bank.models, tuple(patch), shares)
            total = float(shares.sum()) * weight
        began = t if is_following and not is_bright else began
        events = sampled(shares, total / weight, patch[2:4], (began, t), patch.bits)
        if is_bright:
            self._run_and_weigh(events, shift, patch)
        else:
            self._run(events, shift, False)

    def compile(self) -> None:
        """It spoils the estimate."""
        photons = photons_in(np.zeros((1, 1)), self._camera)
        patch = Patch(photons, _NOTHING_FOREIGN, 0, 0, self._mask.bits, False, 0, (0.0, 0.0))
        sampled(photons, 0.0, (0, 0), (0, 0), patch.bits)
        if self._samples:
            unsaturate(self._bank.design, self._bank.models, tuple(patch), photons)
            self._mended(patch)
            self._stepper.update_with(self._weigh, (tuple(patch), True))

    def _patch(self, frame: Any, t: int, shift: Point) -> Patch:
        model, supervisor, left, top = self._model, self._supervisor, 0, 0
        reach = math.inf if self._is_small or not self._samples else self._reach(frame)
        if reach < math.inf:
            place = model.box_x, model.box_y
            x, y = self._bank.leading_position if self._lock.presumed else place
            frame, left, top = _about(frame, (x + shift[0], y + shift[1]), reach)
        supervisor.limit_the_search(reach)
        if math.isinf(reach) and not self._was_whole:
            supervisor.reweigh(t, float(model.weight))
        self._was_whole, photons = math.isinf(reach), photons_in(frame, self._camera)
        if self._is_one_bit:
            self._is_one_bit = bool(photons.max() <= 1) and (
                frame.dtype.kind != "f" or not (photons % 1).any()
            )
        return Patch(
            photons, _NOTHING_FOREIGN, left, top, self._mask.bits, self._is_one_bit, t, shift
        )

    def _mended(self, patch: Patch) -> Patch:
        foreign = self._foreign(patch) if in_python(is_in_use)(self._readers) else _NOTHING_FOREIGN
        known = foreign.clip(0) if len(foreign) else foreign
        photons = self._rays.removed(patch.photons, known, patch[2:4], patch.bits, self._model)
        return patch._replace(photons=photons, foreign=foreign)

    def _reach(self, frame: Any) -> float:
        """How far about the spot to read. A given start is worth every event that can be had."""
        if self._lock.following:
            return self._supervisor.reach
        if self._lock.presumed:
            near = _about(frame, self._bank.leading_position, self._about_a_start)[0]
            if photons_in(near, self._camera).sum() > _ABOUT_IT:
                return self._about_a_start
        return math.inf

    def _weight_for(self, total: float, t: int) -> float:
        """The photons that one event stands for."""
        model = self._model
        weight, ideal = float(model.weight), total / _IN_A_SEARCH
        if self._lock.following:
            signal = model.seen_rate * weight * model.frame_time
            ideal = max(signal / _OF_THE_SPOT, total / _ABOUT_IT)
        if ideal > _TOO_LIGHT * weight or (weight > 1 and ideal * _TOO_HEAVY < weight):
            weight = max(float(ideal), 1.0)
            self._supervisor.reweigh(t, weight)
        return weight

    def _run_and_weigh(self, events: Events, shift: Point | None, patch: Patch) -> None:
        model, memory, track = self._model, self._bank.memory, self._readers.track
        modes = model.modes
        before = memory.copy(), model.t, modes.amplitude.copy(), modes.frequency.copy()
        # The track gets the frame's own measurement, and none from the samples.
        track.left = len(events) + 1
        is_called = self._run(events, shift, True)
        memory[:], model.t, modes.amplitude[:], modes.frequency[:] = before
        modes.slope[:] = modes.slip[:] = 0.0
        # A rescue would put its fit to the samples in place of the whole frame's.
        self._lock.wants_rescue = False
        if not self._lock.coasting:
            arguments = tuple(patch), self._has_jumped
            self._has_jumped = self._stepper.update_with(self._weigh, arguments)
            self._supervisor.learner.motion.learn_from_first_frames()
        self._lock.calling |= is_called

    def _run(self, events: Events, shift: Point | None, is_undone: bool) -> bool:
        """Returns whether the loop called in a run that `is_undone`, which is answered later."""
        history, lock, is_called = self._supervisor.history, self._lock, False
        while len(events):
            space = history.space()[: len(events)]
            space.view(np.int64)[:], shifts = events[: len(space)].view(np.int64), NO_SHIFTS
            if shift is not None:
                (shifts := history.space_for_shifts(len(space)))[:] = shift
            taken = self._stepper.step(space, shifts, is_undone)
            history.passed(taken)
            events = events[taken:]
            if lock.calling and is_undone:
                lock.calling, is_called = False, True
            elif lock.calling and len(events):
                self._attend(int(events[0]["t"]))
        return is_called

    def _foreign(self, patch: Patch) -> Singles:
        y, x = np.indices(patch.photons.shape) + np.array([patch.top, patch.left])[:, None, None]
        density, model, background = np.zeros(x.shape), self._model, self._readers.background
        if background.is_sloped:
            level = partial(in_python(level_at), background.plane)
            at_the_spot = level(model.box_x + patch.shift[0], model.box_y + patch.shift[1])
            density += model.background_density * (level(x, y) / at_the_spot - 1)
        if background.is_mapped:
            pixels = make_events(np.zeros(x.size), x.ravel(), y.ravel())
            density += self._supervisor.state.noise.at(pixels).reshape(x.shape)
        for rate, place, variance in self._readers.others.at(patch.t):
            other = Mixture.gaussian(rate, place, variance * np.eye(2), self._mask.dims)
            density += other.density(x - patch.shift[0], y - patch.shift[1])
        return (density * (model.weight * model.frame_time)).astype(np.float32)

    def _sample_background(self, frame: Any, patch: Patch) -> float:
        """The background's events a second, going by a few of the pixels outside `patch`."""
        sample, model = (
            photons_in(frame[::_SAMPLE_EVERY, ::_SAMPLE_EVERY], self._camera),
            self._model,
        )
        rows, columns = (
            slice(-(-first // _SAMPLE_EVERY), -(-(first + length) // _SAMPLE_EVERY))
            for first, length in zip((patch.top, patch.left), patch.photons.shape, strict=True)
        )
        (inside := sample[rows, columns])[:] = 0
        (photons, seconds), share = (
            self._background_sample,
            max(sample.size - inside.size, 1) / frame.size,
        )
        kept = _PHOTONS_REMEMBERED / max(photons, _PHOTONS_REMEMBERED)
        photons, seconds = kept * photons + float(sample.sum()), kept * seconds
        self._background_sample = photons, seconds + share * float(model.frame_time)
        return max(photons, 0.5) / self._background_sample[1] / float(model.weight)


def _about(frame: Any, place: Point, reach: float) -> tuple[Any, int, int]:
    """The pixels within `reach`, of which there is at least one, and their left and top."""
    (x, y), (height, width) = place, frame.shape
    left, top = int(min(max(x - reach, 0), width - 1)), int(min(max(y - reach, 0), height - 1))
    right, bottom = max(int(x + reach) + 2, left + 1), max(int(y + reach) + 2, top + 1)
    return frame[top:bottom, left:right], left, top
