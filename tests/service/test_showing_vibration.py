"""`inspect`, `/v1/spectrum` and the metrics all tell of a line."""

import tomllib

import numpy as np
import pytest
from matplotlib.image import imread

from tests.oracles.beams import HUM, PLAIN
from tests.running import eventually, flags, read_csv, refusal, run, serving

pytestmark = pytest.mark.slow

PUMP = {"simulation": {"lines": [[47, 0.8, 0.02]], "diffusion": 1, "signal_rate": 20_000}}


def test_inspect_prints_the_lines_and_draws_the_spectrum(tmp_path):
    truth = HUM.run(30)
    np.save(file := tmp_path / "hum.npy", truth.events)
    text = run("inspect", file, "--plot", tmp_path / "spectrum.png").stdout
    assert "# It vibrates at 50" in text or "# It vibrates at 49.9" in text
    fitted = tomllib.loads(text)
    ((hertz, rms, _),) = fitted["motion"]["lines"]
    assert (hertz, rms) == pytest.approx((50, 1), abs=0.3)
    assert (fitted["spot"]["sigma"], fitted["motion"]["diffusion"]) == pytest.approx((2, 1), 0.15)
    assert imread(tmp_path / "spectrum.png").std() > 0.03

    (tmp_path / "fitted.toml").write_text(text)
    rows = read_csv(run("track", file, "-c", tmp_path / "fitted.toml").stdout)[1000:]
    errors = np.column_stack([rows["x"], rows["y"]]) - truth.truth(rows["t"] * 1e9)
    assert np.sqrt(np.mean(errors**2)) < 0.34


def test_inspect_draws_even_with_no_spot_and_refuses_a_bad_name(tmp_path):
    np.save(file := tmp_path / "dark.npy", PLAIN.but(signal=0).run(1).events)
    run("inspect", file, "--plot", tmp_path / "spectrum.svg")
    assert "No spot" in (tmp_path / "spectrum.svg").read_text()
    assert ".png" in refusal("inspect", file, "--plot", tmp_path / "spectrum.txt")


def test_the_service_shows_a_line():
    with serving(*flags(PUMP)) as service:
        shown = eventually(lambda: (s := service.get("/v1/spectrum"))["seconds"] > 4 and s)
        (line,) = shown["lines"]
        assert line["frequency"] == pytest.approx(47, abs=1.5)
        assert line["rms"] == pytest.approx(0.8, rel=0.3)
        hertz, density = np.array(shown["frequency"]), np.mean([shown["x"], shown["y"]], axis=0)
        is_near = abs(hertz - 47) < 15
        assert np.trapezoid(density[is_near], hertz[is_near]) == pytest.approx(0.64, rel=0.5)
        # One photon's variance, over their rate, on one side.
        assert density[-1] == pytest.approx(2 * 4.1 / 20_000, rel=0.3)
        metrics = service.metrics()
        assert metrics["vibration_lines"] == 1
        assert metrics["vibration_frequency_hertz:1"] == pytest.approx(47, abs=1.5)
        assert metrics["vibration_rms_pixels:1"] == pytest.approx(0.8, rel=0.3)
        assert len(service.get("/v1/settings")["motion"]["lines"]) == 1


def test_the_service_shows_what_the_loop_leaves_of_a_line():
    def power(shown):
        hertz, density = np.array(shown["frequency"]), np.mean([shown["x"], shown["y"]], axis=0)
        return np.trapezoid(density[abs(hertz - 11) < 3], hertz[abs(hertz - 11) < 3])

    def is_cancelled(shown):
        # Waited for, since the mirror stands still whenever the host stalls.
        held = shown["held"]
        return held and held["seconds"] > 2 and power(held) < 0.1 * power(shown)

    beam = {"lines": [[11, 2, 0.01]], "diffusion": 1, "signal_rate": 5000}
    with serving(*flags({"simulation": beam, "control": {"resonance": [60, 0.1]}})) as service:
        eventually(lambda: service.get("/v1/spectrum")["lines"])
        assert service.get("/v1/spectrum")["held"] is None
        loose = service.metrics()["residual_pixels"]
        service.http.patch("/v1/control", json={"mode": "closed"}).raise_for_status()
        shown = eventually(
            lambda: is_cancelled(spectrum := service.get("/v1/spectrum")) and spectrum
        )
        assert shown["lines"][0]["frequency"] == pytest.approx(11, abs=1)
        assert 0.2 < service.metrics()["residual_pixels"] < loose


def test_with_no_lock_the_spectrum_is_empty():
    with serving("udp://127.0.0.1:0", *flags({"detector": {"width": 8, "height": 8}})) as service:
        empty = {"seconds": 0, "frequency": [], "x": [], "y": [], "lines": [], "held": None}
        assert service.get("/v1/spectrum") == empty
