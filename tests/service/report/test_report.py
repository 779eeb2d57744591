import html
import re

import numpy as np
import pytest

from tests.oracles.benches import frame_of
from tests.running import refusal, run

pytestmark = pytest.mark.slow

COUNT, PERIOD = 6000, 0.01
TIMES = (np.arange(COUNT) + 0.5) * PERIOD
WHITE = np.random.default_rng(1).normal(0, 0.3, (COUNT, 2))
MOTIONS = {
    "white": WHITE,
    "walk": WHITE.cumsum(axis=0) / 10,
    "sine": np.sin(2 * np.pi * 1.3 * TIMES)[:, None] * [1, 1],
}


def figures_in(page):
    return dict(re.findall(r"<dt>(.*?)</dt>\s*<dd>(.*?)</dd>", page))


@pytest.mark.parametrize("kind", MOTIONS)
def test_its_figures_are_those_of_the_true_motion(kind, tmp_path):
    path, rng, film = MOTIONS[kind], np.random.default_rng(0), tmp_path / "<b>&.npy"
    np.save(film, [frame_of(rng, offset, 2000, 1) for offset in path])
    settings = f"input.frame_time={PERIOD}", "detector.pitch=2e-6", "detector.pitch_unit=rad"
    page = run("report", film, *(word for each in settings for word in ("--set", each))).stdout
    value, unit = figures_in(page)["RMS error"].split()
    assert (float(value), unit) == (
        pytest.approx(2 * np.sqrt(path.var(axis=0).mean()), rel=0.05),
        "µrad",
    )
    table = np.array(re.findall(r"<tr><td>([\d.]+)</td>\s*<td>([\d.]+)</td>", page), float)
    for seconds, deviation in table[:6]:
        length = round(seconds / PERIOD)
        sums = np.cumsum(path, axis=0) / length
        changes = sums[2 * length :] - 2 * sums[length:-length] + sums[: -2 * length]
        assert deviation == pytest.approx(2 * np.sqrt(np.mean(changes**2) / 2), rel=0.05)
    assert html.escape(film.name) in page and "<b>" not in page
    assert not re.search(r"(src|href)=\"(?!data:)", page)


def test_a_live_source_is_refused():
    assert "record it first" in refusal("report", "sim")


def test_a_camera_that_fell_silent_or_skips_frames_is_reported(tmp_path):
    rng, times = np.random.default_rng(0), np.r_[TIMES[:200], 600 + TIMES[:200]]
    times = np.delete(times, [20, 21, 22, 50])
    np.savez(
        film := tmp_path / "a.npz", frames=[frame_of(rng, np.zeros(2)) for _ in times], t=times
    )
    page = run("report", film).stdout
    assert "no frames came for 9.97 min" in page and figures_in(page)["Locked"] == "0.6%"
