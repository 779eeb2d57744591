import pytest

from photonlock.core import Tracker
from tests.oracles.scenes import BRIGHT


@pytest.mark.parametrize("rate", [0.0, -1.0])
def test_light_that_tells_nothing_is_taken_one_event_at_a_time(rate):
    settings = BRIGHT.settings(block="auto")
    settings["motion"]["lines"] = [(50, 1.0, 0.01)]
    tracker = Tracker(settings, None)
    tracker.feed(BRIGHT.run(2).events)
    assert tracker.lines
    tracker.bank.model.seen_rate = rate
    assert tracker.stepper.pacer._seconds() == 0
