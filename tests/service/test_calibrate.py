import itertools
import socket
import tomllib

import numpy as np
import pytest

from photonlock.core import PhotonlockError
from photonlock.core.events import EVENT
from photonlock.core.settings.control import outside
from photonlock.hardware.actuators import Start
from photonlock.hardware.simulator.array import SimulatedArray
from photonlock.service.calibration import calibrate
from photonlock.service.calibration.backlog import Backlog
from photonlock.service.calibration.starting import from_where_it_is
from photonlock.service.cli.calibrate import report
from photonlock.service.client import subscribe
from photonlock.service.engine.state import Saved, StateKeeper
from photonlock.service.settings import ServiceSettings, load_settings
from tests.running import eventually, flags, refusal, run, serving

pytestmark = pytest.mark.slow

SKEWED = np.array([[0.9, -0.7], [0.5, 1.3]])


class SimulatedRig:
    def __init__(self, control=None, height=64, matrix=SKEWED, **simulation):
        self.settings = ServiceSettings.parse(
            {
                "detector": {"width": 64, "height": height},
                "control": control or {},
                "simulation": {"mirror_matrix": np.array(matrix).tolist(), **simulation},
            }
        )
        self.array = SimulatedArray(self.settings)
        self.commands, self.places = [], []

    def move(self, u, v):
        self.commands.append((self.array.now / 1e9, u, v))
        self.array.mirror.command(self.array.now, u, v)
        return self.array.now

    def watch(self, seconds):
        self.places.append(self.array.truth()[1:])
        return self.pause(seconds)

    def pause(self, seconds):
        return self.array.advance(self.array.now + round(seconds * 1e9))

    def calibrate(self):
        return calibrate(self, self.settings)


@pytest.mark.parametrize("backlash", [0, 20])
def test_it_measures_a_steppers_backlash_in_whole_steps(backlash):
    control = {"step": 1, "limit": 5000, "slew": 500, "rate": 20}
    rig = SimulatedRig(
        control, matrix=0.05 * SKEWED, mirror_backlash=backlash, mirror_delay=0.02, diffusion=0.3
    )
    result = rig.calibrate()
    assert error_of(result.matrix / 0.05) < 0.04 and abs(result.backlash - backlash) < 3
    times, *commands = np.transpose(rig.commands)
    assert np.all(commands == np.rint(commands))
    assert np.all(np.abs(np.diff(commands)) <= 500 * np.diff(times) + 1e-6)
    printed = tomllib.loads(report(rig.settings, result, False))["control"]
    assert abs(printed["backlash"] - backlash) < 3


def error_of(matrix, truth=SKEWED):
    return np.linalg.norm(matrix - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("gain", "delay", "lag", "seeds"),
    [(1, 0.002, 0, 1), (1, 0.002, 0.003, 1), (40, 0.03, 0, 1), (0.2, 0.01, 0.01, 5)],
)
def test_it_recovers_an_unknown_response(gain, delay, lag, seeds):
    mirror = {"matrix": gain * SKEWED, "mirror_delay": delay, "mirror_lag": lag}
    rig, *others = (SimulatedRig(**mirror, seed=seed) for seed in range(seeds))
    result, *more = (each.calibrate() for each in (rig, *others))
    assert np.median([error_of(each.matrix / gain) for each in (result, *more)]) < 0.03
    assert np.all(np.abs(result.matrix - gain * SKEWED) < 5 * result.matrix_error)
    assert result.delay == pytest.approx(delay, rel=0.2)
    assert result.lag == pytest.approx(lag, rel=0.2, abs=2e-4)
    assert rig.array.now < 45e9


HUM = {"signal_rate": 2000, "background_rate": 4000, "diffusion": 1, "lines": [[50, 1, 0.001]]}


@pytest.mark.parametrize("resonance", [(60, 0.02), (400, 0.1), None])
def test_it_tells_a_resonance_from_a_line(resonance):
    rig = SimulatedRig({"resonance": [90, 0.1]}, mirror_resonance=resonance, mirror_lag=0, **HUM)
    control = ServiceSettings.parse(
        tomllib.loads(report(rig.settings, rig.calibrate(), True))
    ).control
    assert error_of(np.array(control.matrix)) < 0.03
    assert control.delay == pytest.approx(0.002, abs=1e-4)
    assert np.abs(np.array(rig.places) - 31.5).max() < 32
    if resonance:
        assert control.resonance[0] == pytest.approx(resonance[0], rel=0.02)
        assert control.resonance[1] == pytest.approx(resonance[1], rel=0.15)
    else:
        assert control.resonance is None


def test_a_spot_need_not_be_a_gaussian():
    rig = SimulatedRig(shape="doughnut", signal_rate=5000, diffusion=1)
    assert error_of(rig.calibrate().matrix) < 0.03


def test_it_keeps_within_limit_and_slew_and_puts_the_mirror_back():
    rig = SimulatedRig({"initial": [9, -2], "limit": 10, "slew": 2000})
    assert error_of(rig.calibrate().matrix) < 0.03
    commands = np.array(rig.commands)
    changes = np.diff(commands, axis=0)
    assert np.abs(commands[:, 1:]).max() <= 10
    assert np.all(np.abs(changes[:, 1:]) <= 2000.01 * changes[:, :1])
    assert rig.commands[-1][1:] == (9, -2)


def test_it_keeps_within_a_range_and_prints_settings_that_load(tmp_path):
    bounds = ((0, 150), (-3, 1))
    rig = SimulatedRig({"range": bounds, "initial": [0, 0]}, signal_rate=2000, diffusion=1)
    given = rig.settings.updated(service={"state": tmp_path / "state"})
    printed = ServiceSettings.parse(tomllib.loads(report(given, rig.calibrate(), False)))
    assert error_of(np.array(printed.control.matrix)) < 0.03
    assert (printed.control.bounds, printed.service.state) == (bounds, tmp_path / "state")
    assert not any(outside(printed.control.bounds, command[1:]) for command in rig.commands)


def test_it_starts_where_the_driver_or_else_the_state_file_says(tmp_path):
    path = tmp_path / "state"
    given = ServiceSettings.parse({"control": {"limit": 20}, "service": {"state": path}})
    assert from_where_it_is(given, Start()).initial == (0, 0)
    (keeper := StateKeeper(path)).note(Saved((3, 4), (0, 0)))
    keeper.close()
    assert from_where_it_is(given, Start()).initial == (3, 4)
    control = from_where_it_is(given, Start((1, 2), ((0, 99), (-5, 5))))
    assert (control.initial, control.bounds) == ((1, 2), ((0, 20), (-5, 5)))
    with pytest.raises(PhotonlockError, match=r"\(25, 0\) according to its driver.* -20 to 20"):
        from_where_it_is(given, Start((25, 0)))
    with pytest.raises(PhotonlockError, match="limits u to 5 to 9"):
        from_where_it_is(given, Start(None, ((5, 9), (0, 9))))


def test_a_fast_source_is_thinned_evenly_and_does_not_pile_up():
    backlog, batch = Backlog(), np.zeros(50_001, EVENT)
    for number in range(1000):
        batch["t"] = (number * len(batch) + np.arange(len(batch))) * 200
        backlog.add(batch)
    times = backlog.take()["t"]
    assert (backlog.stride in (25, 26), 10**6 < len(times) <= 2**20) == (True, True)
    assert set(np.diff(times)) == {200 * backlog.stride}
    assert (batch["t"][-1] - times[-1] < 200 * backlog.stride, len(backlog.take())) == (True, 0)


def test_rates_that_are_given_are_thinned_with_the_events():
    rig = SimulatedRig(signal_rate=2000, background_rate=2000, diffusion=1)
    rig.stride = 100
    rig.settings = rig.settings.updated(spot={"rate": 2e5}, background={"rate": 2e5})
    assert error_of(rig.calibrate().matrix) < 0.03


def test_the_command_shows_its_progress_and_stops_when_sends_fail():
    with socket.socket(type=socket.SOCK_DGRAM) as mirror:
        mirror.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{mirror.getsockname()[1]}"
    given = flags({"control": {"actuator": url, "range": [0, 10]}, "simulation": {"diffusion": 1}})
    result = run("calibrate", *given, status=1)
    assert "photonlock: looking for the spot\n" in result.stderr
    assert "photonlock: probe 1, with steps of ±" in result.stderr
    assert result.stderr.endswith(f"failed during calibration: nothing is listening at {url}\n")
    assert result.stdout == ""


def test_near_the_edge_it_keeps_the_spot_on_or_refuses():
    rig = SimulatedRig(start=[5, 30], diffusion=0.1)
    assert error_of(rig.calibrate().matrix) < 0.03
    assert np.min(rig.places) > -0.5
    rig = SimulatedRig(start=[1, 30], diffusion=0.1)
    with pytest.raises(PhotonlockError, match="too near the detector's edge"):
        rig.calibrate()
    assert rig.commands == []


def test_an_interruption_puts_the_mirror_back():
    class Interrupted(SimulatedRig):
        def watch(self, seconds):
            if len(self.commands) == 10:
                raise KeyboardInterrupt
            return super().watch(seconds)

    rig = Interrupted({"initial": [1, 2]})
    with pytest.raises(KeyboardInterrupt):
        rig.calibrate()
    assert rig.commands[9][1:] != rig.commands[-1][1:] == (1, 2)


def test_on_a_line_detector_it_measures_u():
    rig = SimulatedRig(height=1)
    control = tomllib.loads(report(rig.settings, rig.calibrate(), False))["control"]
    assert control["matrix"][0] == pytest.approx([0.9, 0], rel=0.03)


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ({"signal_rate": 0}, "found no spot"),
        ({"matrix": [[0, 0], [0, 0]]}, "does not move with u or v"),
        ({"matrix": [[1, 0], [0, 0]]}, "does not move with v"),
        ({"matrix": [[1, 1], [1, 1]]}, "same line"),
    ],
)
def test_it_says_why_it_cannot(scene, cause):
    with pytest.raises(PhotonlockError, match=cause):
        SimulatedRig(**scene).calibrate()


def test_the_command_needs_an_actuator():
    assert "control.actuator" in refusal("calibrate", "udp://127.0.0.1:0")


@pytest.mark.statistical
def test_the_loop_closes_on_what_the_command_prints(tmp_path):
    simulation = {"mirror_matrix": SKEWED.tolist(), "mirror_delay": 0.02, "signal_rate": 2000}
    given = flags({"simulation": simulation, "control": {"limit": 20}})
    (path := tmp_path / "mirror.toml").write_text(run("calibrate", *given).stdout)
    control = load_settings(path).control
    assert error_of(np.array(control.matrix)) < 0.03
    assert control.delay == pytest.approx(0.02, rel=0.2)
    assert control.limit == 20
    with serving("-c", path, "--set", "control.mode=closed") as service:
        eventually(lambda: service.get("/v1/status")["events"]["processed"] > 3000)
        truths = itertools.islice(subscribe(service.url, types=["truth"]), 200)
        misses = [(truth["x"] - 31.5, truth["y"] - 31.5) for truth in truths]
        assert service.get("/v1/status")["control"]["mode"] == "closed"
    # With the loop open it would be 4.2 px.
    assert np.sqrt(np.mean(np.square(misses))) < 1.6


def test_one_spoilt_round_is_left_out():
    rig = SimulatedRig()

    def jam_for_a_round(doing, _):
        rig.array.mirror.matrix = SKEWED * (0.2 if doing.startswith("round 3 ") else 1)

    assert error_of(calibrate(rig, rig.settings, jam_for_a_round).matrix) < 0.03
