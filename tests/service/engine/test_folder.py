"""A recording that never ends, the time of day, and settings that change while it runs."""

import contextlib
import datetime
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from photonlock.core import PhotonlockError
from photonlock.hardware.settings import Input
from photonlock.hardware.span import Span
from photonlock.hardware.wire.parts import parts_in
from photonlock.hardware.wire.time_of_day import TieKeeper
from photonlock.service.settings import Keep
from tests.running import eventually, flags, read_csv, refusal, run, serving
from tests.service.report.test_report import figures_in

slow = pytest.mark.slow
RELEASED = Path(__file__).parents[2] / "released"
CLOSED = {"control": {"mode": "closed", "rate": 200}, "simulation": {"diffusion": 1}}


def iso(seconds):
    return datetime.datetime.fromtimestamp(seconds).isoformat()


def size_of(folder):
    """Newest first, since the service deletes the oldest part to make room for the newest."""
    size = 0
    for part in reversed(parts_in(folder)):
        with contextlib.suppress(FileNotFoundError):
            size += part.path.stat().st_size
    return size


def is_locked(service):
    return service.get("/v1/estimate")["state"] == "locked"


@slow
def test_restarts_and_a_kill_add_to_one_folder_that_stays_within_keep(tmp_path):
    (folder := tmp_path / "nights").mkdir()
    others = [folder / "notes.txt", folder / "2001-01-01T00-00-00Z-000001.plk"]
    for path in others:
        path.write_bytes((RELEASED / "f9c80b4/loop.plk").read_bytes())
    served = tmp_path / "served.csv"
    arguments = "--record", folder, "-o", served, *flags(CLOSED | {"service": {"keep": "1MB"}})
    for seconds, is_killed in (5, False), (1.5, True), (3, False):
        with serving("--speed", 5, *arguments) as service:
            eventually(lambda: is_locked(service))
            began = time.time()
            time.sleep(seconds)
            last = service.get("/v1/estimate")["t"]
            assert size_of(folder) <= 1e6
            if is_killed:
                killed_at = last
                for process in [*service.children, service.process]:
                    process.send_signal(signal.SIGKILL)
    assert all(path.exists() for path in others) and parts_in(folder)[0].number > 1
    assert len(list(tmp_path.glob("served*.csv"))) == 3
    rows, live = read_csv(run("track", folder).stdout), read_csv(served.read_text())
    *_, killed, newest = np.split(rows, np.flatnonzero(np.diff(rows["t"]) < 0) + 1)
    assert killed["t"][-1] > killed_at - 1
    np.testing.assert_array_equal(newest["x"], live["x"])
    span = "--from", iso(began + 2), "--to", iso(began + 2.5)
    part = read_csv(run("track", folder, *span).stdout)
    assert np.ptp(part["t"]) == pytest.approx(2.5, abs=0.2) and part["t"][0] == pytest.approx(
        last - 5, abs=1
    )
    np.testing.assert_array_equal(part["x"], live["x"][np.isin(live["t"], part["t"])])
    alone = read_csv(run("track", parts_in(folder)[-2].path, "--every", 0.003).stdout)
    assert np.sqrt(np.mean((alone["x"] - np.interp(alone["t"], live["t"], live["x"])) ** 2)) < 0.3
    run("convert", folder, events := tmp_path / "span.npy", *span)
    assert np.ptp(np.load(events)["t"]) == pytest.approx(2.5e9, rel=0.1)
    assert "[spot]" in run("inspect", folder, *span).stdout
    assert f"to {iso(began)[:10]}T" in run("track", folder, "--to", "2001-01-01", status=1).stderr
    page = run("report", folder).stdout
    assert (
        "the service started again" in page
        and 0.05 < float(figures_in(page)["RMS error"].split()[0]) < 0.6
    )


@slow
def test_a_folder_that_fails_is_counted_and_tried_again(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    with serving("--record", folder, "--set", "service.keep=100kB") as service:
        assert "another service" in run("serve", "--record", folder, "--port", 0, status=1).stderr
        folder.rename(tmp_path / "away")
        eventually(lambda: service.get("/v1/status")["files"][0]["unsaved"])
        assert is_locked(service)
        folder.mkdir()
        eventually(
            lambda: not service.get("/v1/status")["files"][0]["error"] and size_of(folder) > 5000
        )
    assert service.process.returncode == 1


@slow
@pytest.mark.parametrize("camera", [{}, {"frame_rate": 200, "signal_rate": 50_000}])
def test_settings_change_whole_replay_exactly_and_outlast_a_restart(camera, tmp_path):
    recording, served = tmp_path / "run.plk", tmp_path / "served.csv"
    given = flags(
        CLOSED | {"simulation": {"diffusion": 1} | camera, "service": {"state": tmp_path / "state"}}
    )
    change = {"detector": {"mask": [[0, 0, 28, 63]]}, "motion": {"diffusion": 4, "lines": []}}
    change |= {"control": {"range": [-25, 26], "slew": 900}}
    with serving(*given, "--record", recording, "-o", served, "--every", 0.01) as service:
        eventually(lambda: service.get("/v1/status")["control"]["residual"])
        time.sleep(1)
        before = service.get("/v1/estimate")["var_x"]
        for bad, cause in [
            ({"spot": {"field": True}}, "spot.field can be changed only by a restart"),
            ({"control": {"range": [29, 30]}}, "move it inside first"),
            ({"control": {"slow": 1}}, "did you mean 'slew'"),
            ({"detector": {"mask": [[64, 0]]}}, "off the 64×64 detector"),
            ({"control": 3}, "should be a table"),
        ]:
            answer = service.http.patch("/v1/settings", json=change | bad)
            assert answer.status_code == 422 and cause in answer.json()["detail"]
        assert service.get("/v1/settings")["detector"]["mask"] == []
        change["detector"] |= {"width": 64}
        change["control"] |= {"glide": 30}
        answer = service.http.patch("/v1/settings", json=change).raise_for_status().json()
        assert answer["control"]["slew"] == 900
        time.sleep(1.5)
        status = service.get("/v1/status")
        assert status["control"]["residual"] < 1
        assert (status["control"]["range"][0], status["control"]["mode"], status["locks"]) == (
            [-25, 26],
            "closed",
            1,
        )
        assert camera or (
            status["events"]["dropped"]["masked"] > 100
            and service.get("/v1/estimate")["var_x"] > 1.5 * before
        )
    assert run("track", recording, "--every", 0.01).stdout == served.read_text()
    assert "control.slew was set to 900" in run("report", recording).stdout
    with serving(*given, "--set", "motion.diffusion=2") as service:
        settings = service.get("/v1/settings")
    assert (settings["control"]["slew"], settings["motion"]["diffusion"]) == (900, 2)
    assert settings["detector"]["mask"] == change["detector"]["mask"]


@slow
def test_a_released_recording_has_spans_in_seconds_but_no_time_of_day(tmp_path):
    path = RELEASED / "f9c80b4/loop.plk"
    whole = read_csv(run("track", path, "--every", 0.01).stdout)
    part = read_csv(run("track", path, "--every", 0.01, "--from", 1, "--to", 1.5).stdout)
    np.testing.assert_array_equal(part, whole[(whole["t"] >= 1) & (whole["t"] <= 1.5)])
    assert "does not hold the time of day" in refusal("track", path, "--from", "2027-01-02T03:12")
    assert "it runs from" in refusal("convert", path, tmp_path / "a.csv", "--from", 1000)
    assert "ISO 8601" in refusal("track", path, "--from", "noon")
    assert "RMS error" in run("report", path).stdout


@pytest.mark.parametrize(("detector_step", "host_step"), [(-50, 0), (1e4, 0), (0, -2), (0, 3600)])
def test_a_time_of_day_is_found_across_a_step_of_either_clock(detector_step, host_step):
    host = 1.8e9 + np.arange(1000) * 0.01 + host_step * (np.arange(1000) >= 333)
    clock = np.rint(
        (60 + np.arange(1000) * 0.01 + detector_step * (np.arange(1000) >= 333)) * 1e9
    ).astype(int)
    span, keeper, taken = (
        Span(Input(since=iso(host[700] - 0.005), until=iso(host[800] + 0.005))),
        TieKeeper(1.0),
        [],
    )
    for number, (t, utc) in enumerate(zip(clock, host, strict=True)):
        if tie := keeper.renewed(int(t), round(utc * 1e9)):
            span.hear([(tie.packet()[:4], tie.packet()[8:])])
        taken += [number][span.clip(np.array([t]))]
    assert taken == list(range(700, 801))


def test_keep_is_a_size_or_a_time():
    assert (Keep.of("50 GB").size, Keep.of("1.5MiB").size, Keep.of("7 d").seconds) == (
        5e10,
        1572864,
        604800,
    )
    for text in "50", "7 m", "1,5 GB", "0 d", "5 kB":
        with pytest.raises(ValueError, match="50 GB"):
            Keep.of(text)
    with pytest.raises(PhotonlockError, match="before it begins"):
        Input.parse({"since": 5, "until": 4})
