import pytest

from photonlock.core import PhotonlockError, State, Tracker
from tests.oracles import light
from tests.oracles.light import PULSED, SIZE_ONLY, Light, track
from tests.oracles.scenes import Scene

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", PULSED)
def test_a_beacon_is_found_by_its_timing_and_followed(name):
    beam = PULSED[name]
    tracker, rows = track((run := beam.run(40)).events, beam.settings())
    assert (rows["state"][rows["t"] > 5e9] == State.LOCKED).mean() > 0.98
    rows = rows[len(rows) // 2 :]
    assert run.rms(rows) < 1.1 * beam.told_error(run, rows["t"])
    hertz, duty = beam.pulses
    assert tracker.settings_in_force.spot.pulse_width == pytest.approx(duty / hertz, rel=0.25)
    assert tracker.supervisor.readers.pulses.hertz == pytest.approx(hertz, abs=0.05)
    assert rows["background_rate"][-1] == pytest.approx(60_000, rel=0.05)


def test_the_phase_is_exact_on_a_clock_that_reads_1e18():
    beam = PULSED["1 MHz, 5% duty"]
    events = (run := beam.run(10)).events.copy()
    events["t"] += 10**18
    rows = track(events, beam.settings())[1][-2000:].copy()
    rows["t"] -= 10**18
    assert run.rms(rows) < 1.25 * beam.told_error(run, rows["t"])


@pytest.mark.parametrize(("hertz", "block"), [(10_000.37, 1), (10_000.37, 16), (20.001, 1)])
def test_a_beacon_that_is_found_by_its_place_is_timed_afterwards(hertz, block):
    beam = Light(scene=Scene(2, 1000, 60_000, 1.5, tau=2), pulses=(hertz, 0.02))
    spot = {"pulse_rate": round(hertz)}
    settings = {"detector": SIZE_ONLY, "spot": spot, "tracker": {"block": block}}
    tracker, rows = track((run := beam.run(20)).events, settings)
    rows = rows[len(rows) // 2 :]
    assert (rows["state"] == State.LOCKED).all()
    assert tracker.settings_in_force.spot.pulse_width == pytest.approx(0.02 / hertz, rel=0.25)
    assert run.rms(rows) < 1.12 * beam.told_error(run, rows["t"])


def test_steady_light_is_followed_though_pulses_were_expected():
    run = Light().run(10)
    rows = track(run.events, {"detector": SIZE_ONLY, "spot": {"pulse_rate": 1e4}})[1][1000:]
    assert run.rms(rows) < 1.08 * Light().told_error(run, rows["t"])


def test_background_alone_gives_no_beacon():
    settings = {"detector": SIZE_ONLY, "spot": {"pulse_rate": 1e4}}
    assert (track(light.flat(20_000, 0, 30, 0), settings, 0.1)[1]["state"] == 0).all()


@pytest.mark.parametrize(
    ("spot", "cause"),
    [({"pulse_width": 1e-6}, "needs pulse_rate"), ({"pulse_rate": 10, "pulse_width": 1}, "half")],
)
def test_impossible_pulses_are_refused(spot, cause):
    with pytest.raises(PhotonlockError, match=cause):
        Tracker({"detector": SIZE_ONLY, "spot": spot})
