import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from photonlock.core import Bench, Controller, PhotonlockError, Tracker, make_events
from tests.oracles import benches
from tests.oracles.benches import DETECTOR, FRAME, hold, rms, shaken, two_mirrors

EYE = np.eye(2).tolist()


def test_one_beam_and_one_mirror_is_the_single_loop():
    given = {"detector": DETECTOR, "control": {"mode": "closed", "delay": FRAME, "rate": 100}}
    bench, tracker, rng = Bench(given), Tracker(given, None), np.random.default_rng(0)
    controller, shift = Controller(tracker), np.zeros(2)
    for k, own in enumerate(shaken(0, 150, 1)):
        frame = benches.frame_of(rng, own[0] + shift)
        for each in tracker, bench.trackers["default"]:
            each.feed_frames((k + 0.5) * FRAME, frame)
        command = controller.command((k + 1) * 10**7)
        assert bench.command((k + 1) * 10**7) == {"default": command}
        shift = np.array(command[:2])
    assert np.abs(shift).min() > 0.1


def test_coupled_mirrors_hold_as_well_as_separate_loops():
    (bench, coupled), (_, apart) = (
        hold(*two_mirrors(matrix), shaken(0)) for matrix in (benches.COUPLED, EYE)
    )
    assert bench.mode == "closed" and rms(coupled[400:]) < min(1.1 * rms(apart[400:]), 0.11)


@pytest.mark.slow
def test_a_coarse_stage_takes_up_ten_times_the_fast_mirrors_range():
    _, still = hold(*benches.staged_bench(0, 0))
    given, actuators, beam = benches.staged_bench(0, 60)
    bench, drifting = hold(given, actuators, beam)
    assert bench.fault is None and rms(drifting[400:]) < 1.25 * rms(still[400:])
    assert np.abs(actuators["fast"].sent).max() < 3


@pytest.mark.slow
@pytest.mark.parametrize("backlash", [0, 10, 40])
def test_a_stepper_beats_an_integrator_with_a_dead_band(backlash):
    error, steps, fault = benches.by_photonlock(backlash, 0)
    rivals = [(gain, band) for gain in (0.5, 0.7, 1.0) for band in (0.05, 0.1)]
    its_error, its_steps = min(benches.by_an_integrator(backlash, 0, *each) for each in rivals)
    assert fault is None and error <= its_error and steps <= its_steps


def test_a_dark_beam_leaves_the_other_held_and_its_own_direction_alone():
    given, actuators = two_mirrors()
    bench, offsets = hold(given, actuators, shaken(0), before=lambda k: ["far"] * (k >= 400))
    assert bench.mode == "closed" and rms(offsets[500:, 0]) < 0.12
    first, second = (np.array(each.sent[420:]) for each in actuators.values())
    unseen_by_near = 0.7 * first - second
    assert np.ptp(unseen_by_near, axis=0).max() < 0.01 < np.ptp(first, axis=0).min()


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0, -1, 4])
@pytest.mark.parametrize("name", ["first", "second"])
def test_a_faulty_mirror_is_named_and_the_loop_opens_for_all(name, factor):
    given, actuators = two_mirrors()
    actuators[name].gains = factor * actuators[name].gains
    bench, _ = hold(given, actuators, shaken(0))
    assert name in bench.fault and bench.mode == "advise"
    assert not any(command.apply for command in bench.command(9 * 10**9).values())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (two_mirrors([[1, 1], [1, 1.001]])[0], "first and second cannot be told apart"),
        ({"mirrors": {"first": {"matrix": {"nigh": EYE}}}}, "names 'nigh', but the beams are near"),
        (
            {"beams": {"near": {"region": [0, 0, 16, 31]}, "far": {"region": [16, 0, 31, 31]}}},
            "overlap",
        ),
        ({"beams": {"a b": {}}}, "letters, digits"),
        ({"mirrors": {"first": {"slow": 1}}}, "did you mean 'slew'"),
        ({"mirrors": {"first": {"coarse": True}}}, "every mirror is coarse"),
    ],
)
def test_a_bench_that_cannot_be_held_is_refused(change, cause):
    with pytest.raises(PhotonlockError, match=cause):
        Bench(two_mirrors()[0] | change)


def test_a_refused_change_has_no_effect():
    bench = Bench(two_mirrors(mode="advise")[0])
    for wish in {"target": (3, 3)}, {"target": {"near": (3, 3), "far": (99, 3)}}:
        with pytest.raises(PhotonlockError):
            bench.change("closed", **wish)
    assert bench.mode == "advise" and set(bench.targets.values()) == {(15.5, 15.5)}


@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.sampled_from([3, 40, 1e4]),
    st.sampled_from([{}, {"step": 0.25}, {"backlash": 0.5}, {"coarse": True}]),
)
def test_no_light_or_change_moves_a_mirror_past_its_range_or_slew(seed, slew, kind):
    given, rng = two_mirrors(limit=None, slew=slew)[0], np.random.default_rng(seed)
    ranges = {"first": [-1.5, 2.5], "second": [10, 14]}
    given["mirrors"]["first"] |= {"range": ranges["first"]}
    given["mirrors"]["second"] |= {"range": ranges["second"]} | kind
    bench, places = Bench(given), rng.uniform(5, 26, (2, 2))
    sent = {name: [(0.0, *np.full(2, np.mean(ends)))] for name, ends in ranges.items()}
    for k in range(1, 200):
        places = rng.uniform(5, 26, (2, 2)) if rng.random() < 0.02 else places
        for tracker, place in zip(bench.trackers.values(), places, strict=True):
            t = np.sort(rng.uniform(k - 1, k - 0.01, 60 * (rng.random() > 0.1))) * FRAME
            tracker.feed(make_events(t, *rng.normal(place, 2, (len(t), 2)).T))
        if rng.random() < 0.05:
            bench.change("closed", {"far": tuple(rng.uniform(0, 31, 2))})
        for name, command in bench.command(k * 10**7).items():
            sent[name] += [(k * FRAME, *command[:2])] * command.apply
    assert np.ptp(np.array(sent["first"])[:, 1:]) > 0
    for name, (least, most) in ranges.items():
        t, *commands = np.transpose(sent[name])
        assert least <= np.min(commands) and np.max(commands) <= most
        owed = bench.controllers[name].settings.step or 0
        for gap in 1, 20:
            moves = np.abs(np.array(commands)[:, gap:] - np.array(commands)[:, :-gap])
            assert np.all(moves <= slew * (t[gap:] - t[:-gap]) + owed + 1e-5)


def test_a_longer_glide_does_not_bring_back_one_that_is_over():
    given, actuators = two_mirrors()
    bench, _ = hold(given, actuators, shaken(0, 150) * 0 + 5)
    before = bench.command(1510 * 10**6)
    longer = bench.settings.updated(control={"glide": 60})
    bench.retune(longer, {name: each.bounds for name, each in bench.controllers.items()})
    assert bench.command(1520 * 10**6)["first"][:2] == pytest.approx(before["first"][:2], abs=0.5)
