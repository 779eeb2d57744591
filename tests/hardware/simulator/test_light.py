import numpy as np
import pytest

from photonlock.core import PhotonlockError
from tests.hardware.simulator.test_simulator import simulate

STILL = {"diffusion": 0, "background_rate": 0, "signal_rate": 20_000, "whole_pixels": False}


def events_of(*cuts, **simulation):
    return simulate({"simulation": STILL | simulation}, *cuts)[0]


@pytest.mark.parametrize(
    ("shape", "radius", "share"),
    [
        ("gaussian", 1, 1 - np.exp(-0.5)),
        ("halo", 3, 0.3 * (1 - np.exp(-4.5)) + 0.7 * (1 - np.exp(-9 / 50))),
        ("doughnut", 1, 1 - 1.5 * np.exp(-0.5)),
        ("ring", 5, 0.5 - 1 / (5 * np.sqrt(2 * np.pi))),
        # An obstruction of 35% leaves 63% of the light inside the first dark ring.
        ("airy", 2.6, 0.645),
    ],
)
def test_a_shape_encircles_its_share(shape, radius, share):
    events = events_of(2, shape=shape, sigma=1.2)
    inside = np.hypot(events["x"] - 31.5, events["y"] - 31.5) < 1.2 * radius
    assert inside.mean() == pytest.approx(share, abs=0.015)


def test_a_picture_is_drawn_about_its_middle(tmp_path):
    np.save(file := tmp_path / "spot.npy", [[0, 0, 0, 0, 3], [0] * 5, [0, 1, 0, 0, 0]])
    events = events_of(1, shape=str(file), start=[30, 30], whole_pixels=True)
    places, counts = np.unique(np.c_[events["x"], events["y"]], axis=0, return_counts=True)
    assert places.tolist() == [[29, 31], [32, 29]]
    assert counts[1] / counts[0] == pytest.approx(3, rel=0.06)


@pytest.mark.parametrize("hertz", [3.0, 10_000.37])
def test_pulses_keep_the_mean_rate(hertz):
    events = events_of(10, pulse_rate=hertz, pulse_width=0.05 / hertz)
    phases = ((events["t"] + 1) * 1e-9 * hertz) % 1
    assert len(events) == pytest.approx(200_000, rel=0.01)
    assert np.quantile(phases, [0.5, 1]) == pytest.approx([0.025, 0.05], abs=0.001)
    assert (np.diff(events["t"]) >= 0).all()


def test_twinkle_has_its_index():
    counts = np.bincount(events_of(100, twinkle=[0.5, 0.02])["t"] // 10**6)
    assert counts.mean() == pytest.approx(20, rel=0.05)
    assert (counts.var() - counts.mean()) / counts.mean() ** 2 == pytest.approx(0.5, rel=0.15)
    assert np.corrcoef(counts[20:], counts[:-20])[0, 1] == pytest.approx(0.3, abs=0.06)


def test_levels():
    events = events_of(3, background_rate=1000, levels=[[1, 0, 50], [2, 0.5, 0]])
    assert np.bincount(events["t"] // 10**9) == pytest.approx([21_000, 50_000, 10_000], rel=0.03)


def test_other_spots_and_noisy_rows_and_columns():
    light = {"others": [[10, 20, 5000, 1.5, 4, -2]], "noisy": [[50, 0, 50, 63, 3000]]}
    events = events_of(4, signal_rate=0, **light)
    line, spot = events[events["x"] > 45], events[events["x"] < 45]
    assert (len(line), len(spot)) == pytest.approx((12_000, 20_000), rel=0.03)
    assert np.ptp(line["x"]) < 1 < 63 < np.ptp(line["y"])
    fitted = np.polyfit(spot["t"] * 1e-9, np.c_[spot["x"], spot["y"]], 1)
    assert fitted == pytest.approx(np.array([[4, -2], [10, 20]]), abs=0.08)
    light |= {"twinkle": [1, 0.01], "pulse_rate": 100}
    assert events_of(3, **light).tobytes() == events_of(0.1, 1.7, 3, **light).tobytes()


@pytest.mark.parametrize(
    ("simulation", "cause"),
    [
        ({"shape": "star"}, "airy"),
        ({"pulse_width": 1e-6}, "pulse_rate"),
        ({"noisy": [[5, 0, 4, 0, 1]]}, "x0 ≤ x1"),
        ({"others": [[1, 2, 3]]}, "simulation.others"),
    ],
)
def test_impossible_light_is_refused(simulation, cause):
    with pytest.raises(PhotonlockError, match=cause):
        events_of(1, **simulation)
