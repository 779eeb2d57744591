"""What goes wrong, or is left out, is named with its cause and its cure."""

import re
import struct
import tomllib
from contextlib import closing

import numpy as np
import pytest

from photonlock.core import PhotonlockError
from photonlock.service.client import subscribe
from photonlock.service.settings import load_settings
from tests.hardware.formats import synthetic
from tests.hardware.formats.test_good_times import exposures
from tests.oracles.scenes import Scene
from tests.running import eventually, flags, read_csv, refusal, run, serving

pytestmark = pytest.mark.slow


def csv_of(folder, t, x, y):
    np.savetxt(path := folder / "a.csv", np.c_[t, x, y], "%.6f", ",", header="t,x,y", comments="")
    return path


def spot(middle, sigma):
    rng = np.random.default_rng(0)
    return np.sort(rng.uniform(0, 10, 4000)), *rng.normal(middle, sigma, (4000, 2)).T


@pytest.mark.parametrize(("middle", "sigma"), [((0, 0), 5), ((2e5, -3e5), 2e4), ((9e5, 9e5), 5)])
def test_positions_off_the_detector_get_advice_that_works(tmp_path, middle, sigma):
    path = csv_of(tmp_path, *spot(middle, sigma))
    advice = re.findall(r"(input\.\w+) = (\[.*?\]|[\d.e+]+)", run("track", path).stderr)
    assert [name for name, _ in advice] == ["input.origin", "input.pixel_size"]
    given = [word for name, value in advice for word in ("--set", f"{name}={value}")]
    tracked = run("track", path, *given)
    assert "warning" not in tracked.stderr
    rows = read_csv(tracked.stdout)[-100:]
    places = rows["x_physical"].mean(), rows["y_physical"].mean()
    assert places == pytest.approx(middle, abs=sigma / 10)


def test_the_service_warns_of_them_and_gives_the_files_units(tmp_path):
    path = csv_of(tmp_path, *spot((0, 100), 20))
    with serving(path, "--speed", 0) as service:
        assert "input.origin" in eventually(lambda: service.get("/v1/status")["warnings"])[0]
    with serving(
        path, "--speed", 0, *flags({"input": {"origin": [-100, 0], "pixel_size": 10}})
    ) as service:
        service.drained(4000)
        estimate = eventually(lambda: (e := service.get("/v1/estimate"))["x"] and e)
    assert (estimate["x_physical"], estimate["y_physical"]) == pytest.approx((0, 100), abs=5)


def test_rows_out_of_order_get_their_own_cure_and_a_few_get_none(tmp_path):
    t, x, y = spot((30, 30), 2)
    swapped = t.reshape(-1, 2)[:, ::-1].ravel()
    assert "input.reorder" in run("track", csv_of(tmp_path, swapped, x, y)).stderr
    x[:40] = -5
    assert "warning" not in run("track", csv_of(tmp_path, t, x, y)).stderr


def test_inspect_counts_only_good_time(tmp_path):
    text = run("inspect", exposures(tmp_path)).stdout
    assert float(re.search(r"([\d.]+) events/s on", text)[1]) == pytest.approx(8, rel=0.01)
    assert int(re.search(r"locked for (\d+)%", text)[1]) > 95
    fitted = tomllib.loads(text)
    assert fitted["spot"]["rate"] == pytest.approx(0.4, rel=0.15)
    assert fitted["background"]["rate"] == pytest.approx(7.6, rel=0.05)


def test_inspect_does_not_count_an_unexplained_silence_as_locked(tmp_path):
    t, x, y = spot((30, 30), 2)
    text = run("inspect", csv_of(tmp_path, t + 30 * (t > 5), x, y)).stdout
    assert "locked for 25%" in text


@pytest.mark.parametrize(("rate", "seconds", "is_bright"), [(3, 3000, False), (200_000, 1, True)])
def test_only_bright_light_is_called_bright(tmp_path, rate, seconds, is_bright):
    np.save(path := tmp_path / "a.npy", Scene(2, rate, rate, 1e-3 * rate**0.5).run(seconds).events)
    assert ("The light is bright" in run("inspect", path).stdout) == is_bright


def test_a_sound_ptu_file_gets_no_error(tmp_path):
    data = synthetic.ptu(np.arange(100), np.zeros(100, int))
    laser = struct.pack("<32siIq8s", b"UsrHeadName", 3, 0x4001FFFF, 8, b"green")
    end = data.index(b"Header_End")
    (path := tmp_path / "a.ptu").write_bytes(data[:end] + laser + data[end:])
    done = run("convert", path, tmp_path / "a.npy", "--set", "detector.channels=[[0,0,0]]")
    assert done.stderr == f"photonlock: wrote 100 events to {tmp_path / 'a.npy'}\n"


@pytest.mark.parametrize(
    ("name", "meant"),
    [("PHOTONLOCK_SPOT_SIGMA", "PHOTONLOCK_SPOT__SIGMA"), ("PHOTONLOCK_TOKN", "PHOTONLOCK_TOKEN")],
)
def test_an_unknown_variable_gets_a_warning(monkeypatch, caplog, name, meant):
    monkeypatch.setenv(meant, "3")
    load_settings()
    assert caplog.text == ""
    monkeypatch.setenv(name, "3")
    load_settings()
    assert f"{name} is unknown, and ignored; did you mean {meant}?" in caplog.text


def test_typeset_spaces_in_settings_are_read_and_other_characters_named(tmp_path):
    def loaded(text):
        (path := tmp_path / "a.toml").write_text(text, "utf-8")
        return load_settings(path, ["motion.centre=[1,\u00a02]"])

    settings = loaded("[spot]\n\u00a0sigma\u00a0=\u202f2\n")
    assert (settings.spot.sigma, settings.motion.centre) == (2, (1, 2))
    assert loaded('[control]\ntemplate = "{u}\u00a0"').control.template == "{u}\u00a0"
    with pytest.raises(PhotonlockError, match=r"line 2.*left double quotation mark"):
        loaded("[control]\nmode = \u201cclosed\u201d")
    with pytest.raises(PhotonlockError, match="no-break space"):
        loaded('[control]\ntemplate =\u00a0"{u}\u00a0"')


@pytest.mark.parametrize(
    ("name", "url"),
    [
        ("127.0.0.1:7000", "127.0.0.1:7000"),
        ("[::1]:7000", "[::1]:7000"),
        ("7000", "127.0.0.1:7000"),
    ],
)
def test_an_address_with_no_scheme(name, url):
    assert f"write udp://{url} or tcp://" in refusal("serve", name, "--port", 0)


def test_watch_on_a_wrong_path():
    with serving() as service:
        assert "no stream is at that path" in refusal("watch", f"{service.url}/v1/estimate")


@pytest.mark.parametrize("command", [(), ("serve",), ("track",)])
def test_a_flag_is_shown_with_no_value(command):
    text = run(*command, "--help").stdout
    assert "--help" in text
    assert "bool" not in text.lower()


def test_a_subscription_takes_types_as_one_text_and_refuses_what_would_be_silence():
    with serving() as service:
        with closing(subscribe(service.url, types="estimate,later")) as messages:
            assert next(messages)["type"] == "estimate"
        with pytest.raises(PhotonlockError, match="types must name some of estimate"):
            next(subscribe(service.url, types=["estimates"]))
