"""A closed loop looks for a spot that is off the detector."""

import numpy as np
import pytest

from photonlock.core import Controller, Tracker, make_events
from tests.oracles.camera_bench import CameraBench
from tests.oracles.plant import Plant, close_loop
from tests.oracles.scenes import BRIGHT


@pytest.mark.parametrize("off", [(50, 0), (-40, 45), (5, -68)])
def test_a_beam_beyond_the_edge_is_found_and_held(off):
    plant = Plant(BRIGHT.but(diffusion=1), 4, offset=lambda t: np.outer(np.ones(len(t)), off))
    size = {"detector": {"width": 64, "height": 64}}
    controller, sent = close_loop(plant, size, search=70, limit=80, slew=3000)
    assert plant.residual(3.5) < 0.5
    assert (controller.mode, controller.searching, controller.warnings) == ("closed", False, [])
    assert np.abs(np.diff(sent, axis=0)).max() <= 3 + 1e-9


def test_a_beam_that_is_knocked_off_the_detector_is_found_again():
    bench = CameraBench(50, side=32, search=40, range=[0, 150], matrix=[[0, -0.6], [0.6, 0]])
    bench.run(50).place = bench.place + np.array([-30, 10])
    assert np.abs(bench.run(400).misses(20)).max() < 0.7
    assert bench.controller.mode == "closed"


def test_a_search_that_finds_nothing_goes_back_and_says_so():
    bench = CameraBench(20, side=32, photons=0, search=25, range=[[0, 30], [0, 150]], slew=400)
    assert bench.run(20).controller.searching
    sent = np.array(bench.run(700).sent)
    assert np.hypot(*(sent - (15, 75)).T).max() == pytest.approx(25)
    assert (sent[:, 0].min(), sent[:, 0].max()) == (0, 30)
    assert np.all(sent[-50:] == (15, 75))
    assert "found no spot" in bench.controller.warnings[0]
    bench.photons = 200
    assert bench.run(10).controller.warnings == []


def test_opening_the_loop_ends_a_search():
    bench = CameraBench(20, side=32, photons=0, search=25).run(20)
    bench.controller.change("advise")
    assert np.ptp(bench.run(40).sent[-41:], axis=0).tolist() == [0, 0]
    assert not bench.controller.searching


@pytest.mark.parametrize("events", [0, 50])
def test_the_mirror_waits_for_a_source_that_is_silent(events):
    control = {"mode": "closed", "search": 40, "rate": 50}
    tracker = Tracker({"detector": {"width": 32, "height": 32}, "control": control})
    places = np.random.default_rng(0).uniform(0, 31, (2, events))
    tracker.feed(make_events(np.linspace(0, 0.01, events), *places))
    controller = Controller(tracker)
    assert {controller.command(tick * 20_000_000)[:2] for tick in range(1, 200)} == {(0, 0)}
