import numba
import numpy as np
import pytest

from photonlock.core import Tracker, make_events
from photonlock.core.loops.prefilter import flags_from
from photonlock.core.stream.history import NO_SHIFTS
from tests.oracles.scenes import BRIGHT


@numba.njit
def flagged(design, models, readers, bits, batch, first):
    return flags_from(design, models[0], readers[0], bits, batch, first)


@pytest.mark.parametrize("is_steered", [False, True])
def test_the_flags_agree_with_their_numpy_twin(is_steered):
    rng, settings = np.random.default_rng(0), BRIGHT.but(side=70).settings()
    settings["detector"]["mask"] = [[0, 0, 0, 69], *rng.integers(1, 70, (900, 2)).tolist()]
    tracker = Tracker(settings, None)
    tracker.feed(make_events([0.0], 34.0, 34.0))
    (design, models, _, readers), mask = tracker.parts, tracker.supervisor.mask
    # Halves lie between two pixels, and so nearly does the number below one.
    places = rng.integers(-1, 140, (2, 400)).astype(np.float32) / 2
    places[:, ::3] = np.nextafter(places[:, ::3], np.float32(0))
    events = make_events(np.zeros(400), *places)
    shifts = rng.normal(0, 5, (400, 2)) if is_steered else NO_SHIFTS
    model = models[0]
    offsets = places.T - (shifts if is_steered else 0) - (model.box_x, model.box_y)
    distances, is_live = np.abs(offsets).max(axis=1), mask.passes(events)
    reaches = model.box_reach, readers[0].window.surround_reach, np.inf
    for first in range(0, 400, 7):
        _, end, *words = flagged(design, models, readers, mask.bits, (events, shifts, None), first)
        assert end == min(first + 64, 400)
        for word, reach in zip(words, reaches, strict=True):
            wanted = np.flatnonzero(((distances <= reach) & is_live)[first:end])
            assert word == sum(1 << bit for bit in wanted.tolist())
