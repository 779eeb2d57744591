"""The learner's jobs for a field: look for more sources, and find it after a jump or a fade."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Point
from ..estimates import NEVER
from ..events import SECOND
from ..evidence.track import PRIOR, SECONDS
from ..jobs.learner import Learner
from ..state.loop_state import LoopState
from ..stream.history import Window
from .finding import NONE_KNOWN, Known, Noise, Survey
from .steadied import Pose, Steadied

MOST_CELLS = 2048
"""Along each side of the image in which sources are sought."""

# A cell is as many whole pixels as leave the spot this wide.
_WIDTH_IN_CELLS = 1.2
# A source is dropped if it should show by this many standard errors, and has under this share.
_PLAIN, _GONE = 4.0, 0.25
_LOWEST_FLOOR, _FEWEST_PHOTONS_TO_MATCH = 0.5, 16


class View(NamedTuple):
    """What the loop knew of the field when it asked."""

    known: Known
    usual: Floats
    """The light that each source had when it was found."""
    pose: Pose


class Findings(NamedTuple):
    new: Known
    is_gone: Flags
    """For each known source."""
    floors: Floats
    """For those and then for the new ones."""


class Match(NamedTuple):
    shift: Point
    light: Floats
    seconds: float
    """What each source gave, over this time. NaN where it was not in view."""


def blank_image(state: LoopState, pose: Pose) -> Steadied:
    cell, size = max(int(state.width / _WIDTH_IN_CELLS), 1), state.settings.detector.size
    width, height = (min(side, MOST_CELLS * cell) for side in size)
    left = round(min(max(pose.x - width / 2, 0), size[0] - width))
    top = round(min(max(pose.y - height / 2, 0), size[1] - height))
    return Steadied(pose, (width, height), cell, (left, top))


def review_events(view: View, poses: Floats, since: int, learner: Learner) -> Findings | None:
    """`poses` are the loop's, in order. The events from the time `since` on are looked at."""
    state = learner.state
    learner.mask_hot_pixels(state.history.count_since(since))
    learner.motion.refresh()
    image = steadied_events(state, view.pose, poses, since)
    return image and review_image(view, image, Noise(), learner)


def steadied_events(state: LoopState, pose: Pose, poses: Floats, since: int) -> Steadied | None:
    track = state.readers.track
    if len(entries := track.since(int(track.first))) < 2:
        return None
    began = max(since, int(track.began) + round(entries[0, SECONDS] * SECOND))
    window = _live(state, state.history.whole(state.history.count_since(began)))
    if len(times := window.events["t"]) < 2 or times[0] == times[-1]:
        return None
    seconds = (times - track.began) / SECOND
    # An entry's prior knows nothing of its own photons, so the next one's is nearer the truth.
    x, y = (np.interp(seconds, entries[:-1, SECONDS], entries[1:, PRIOR + axis]) for axis in (0, 1))
    angle = 0.0
    if len(poses):
        angle, across, down = (np.interp(seconds, poses[:, 0], each) for each in poses.T[1:])
        x, y = x + across, y + down
    if len(window.shifts):
        x, y = x + window.shifts[:, 0], y + window.shifts[:, 1]
    return _image_of(state, pose, window, Pose(x, y, angle), float(seconds[-1] - seconds[0]))


def review_image(view: View, image: Steadied, noise: Noise, learner: Learner) -> Findings:
    known, state = view.known, learner.state
    survey = Survey(image, math.sqrt(state.width**2 + _blur(state)), noise, known)
    light, error = survey.light_at(known.x, known.y)
    x, y = np.abs(
        np.divide(image.to_cells(known.x, known.y), np.reshape(image.light.shape[::-1], (2, 1)))
        - 0.5
    )
    is_gone = (view.usual > _PLAIN * error) & (light < _GONE * view.usual) | (
        np.maximum(x, y) > 0.75
    )
    is_gone |= survey.are_repeats(known._replace(light=view.usual), 1.0)
    new = survey.new_sources()
    floors = survey.at(survey.floor, np.r_[known.x, new.x], np.r_[known.y, new.y])
    mean = np.average(survey.floor, weights=image.exposure + 1e-300)
    floors = (
        np.nan_to_num(floors / mean, nan=1.0).clip(_LOWEST_FLOOR)
        if mean > 0
        else np.ones(len(floors))
    )
    return Findings(new, is_gone, floors)


def match_events(view: View, lit: int, learner: Learner) -> Match | None:
    """Among the events since the field was last sure, as far back as it keeps still."""
    state = learner.state
    model, newest = state.bank.model, state.newest(lit)
    still = 2 * state.width**2 / (model.diffusivity + 1e-300) * SECOND
    began = max(lit, newest - int(min(max(still, 4 * int(state.readers.lock.period)), 1e18)))
    window = _live(state, state.history.whole(state.history.count_since(began)))
    if len(window.events) < _FEWEST_PHOTONS_TO_MATCH or newest == began:
        return None
    moved = window.shifts - window.shifts[-1] if len(window.shifts) else np.zeros((1, 2))
    poses = Pose(view.pose.x + moved[:, 0], view.pose.y + moved[:, 1], view.pose.angle)
    image = _image_of(state, view.pose, window, poses, seconds := (newest - began) / SECOND)
    return match_image(view, image, Noise(), seconds, learner)


def match_image(
    view: View, image: Steadied, noise: Noise, seconds: float, learner: Learner
) -> Match | None:
    survey, known = Survey(image, learner.state.width, noise, NONE_KNOWN), view.known
    if (shift := survey.match(known)) is None:
        return None
    across, down = Pose(0.0, 0.0, view.pose.angle).in_field(*np.array(shift))
    return Match(shift, survey.light_at(known.x + across, known.y + down)[0], seconds)


def count_others(state: LoopState, frames: Steadied | None, noise: Point | None) -> int:
    """For a lock on one source. `noise` is that of the `frames`, if they were fitted."""
    image = frames or steadied_events(state, Pose(*state.place, 0.0), np.zeros(0), -NEVER)
    if image is None or state.mask.dims == 1:
        return 0
    width, noises = math.sqrt(state.width**2 + _blur(state)), Noise(*noise or ())
    first = Known(np.zeros(1), np.zeros(1), np.zeros(1))
    first = first._replace(
        light=np.nan_to_num(Survey(image, width, noises, first).light_at(*first[:2])[0])
    )
    return len(Survey(image, width, noises, first).new_sources().x)


def _blur(state: LoopState) -> float:
    return min(state.bank.variance, state.width**2)


def _live(state: LoopState, window: Window) -> Window:
    return window.only(state.mask.passes(window.events)) if len(state.mask.bits) else window


def _image_of(
    state: LoopState, pose: Pose, window: Window, poses: Pose, seconds: float
) -> Steadied:
    image = blank_image(state, pose)
    image.add_events(window.events["x"], window.events["y"], poses)
    image.add_exposure(state.mask.live_image(), poses, seconds)
    return image
