import numpy as np
import pytest
from scipy import signal

from photonlock.core import PhotonlockError
from tests.hardware.simulator.test_simulator import simulate


def path_of(seconds, *cuts, **simulation):
    truth = simulate({"simulation": simulation}, *cuts, seconds)[1]
    return truth["t"] / 1e9, np.column_stack([truth["x"], truth["y"]]) - 31.5


def test_a_line_has_its_frequency_size_and_width():
    _, path = path_of(200, diffusion=0, lines=[[40, [1.5, 0], 0.01]])
    assert np.std(path, axis=0) == pytest.approx([1.5, 0], abs=0.08)
    hertz, density = signal.welch(path[:, 0], 1000, nperseg=16_000)
    assert hertz[density.argmax()] == pytest.approx(40, abs=0.3)
    # Half of a Lorentzian lies within its half width.
    assert density[abs(hertz - 40) < 0.4].sum() / density.sum() == pytest.approx(0.5, abs=0.07)


def test_the_trackers_lines_are_the_default_and_reading_changes_nothing():
    lines = [[50, 1, 0.001]]
    given = simulate({"motion": {"lines": lines}}, 20)[0]
    assert given.tobytes() == simulate({"simulation": {"lines": lines}}, 0.3, 9, 20)[0].tobytes()
    assert given.tobytes() != simulate({}, 20)[0].tobytes()


def test_a_sweep():
    t, path = path_of(10, sweep=[[20, 7], [5, 2]])
    assert path == pytest.approx([20, 5] * np.sin(2 * np.pi * t[:, None] / [7, 2]))


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("t,x,y\n100,10,-1\n101,12,-3\n102,14,-2\n", None),
        ("y;x;t\r\n-1,0;10;0\r\n-3,0;12;1\r\n-2,0;14;2\r\n", None),
        ("# a comment\n1.0e1 -1\n12\t-3\n\n14 -2", 1),
        ("\ufeffx,y\r\n10,-1\r\n12,-3\r\n14,-2\r\n", 1),
    ],
)
def test_a_recorded_path_is_followed_to_and_fro_about_its_mean(tmp_path, text, step):
    (file := tmp_path / "path.txt").write_bytes(text.encode())
    _, path = path_of(4.1, path=file, path_step=step, path_scale=2)
    expected = [[-4, 2], [-2, 0], [0, -2], [2, -1], [4, 0], [2, -1], [0, -2], [-2, 0], [-4, 2]]
    assert path[::500] == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("text", "step", "cause"),
    [
        (None, None, "No such file"),
        ("1 2\n3 4\n", None, "path_step"),
        ("0,1,2\n1,3,4\n", 1, "line 1"),
        ("1,5;2,5\n", 1, "decimal points"),
        ("1,2\n#DIV/0!,3\n4,5\n", 1, "line 2"),
        ("1 2\n", 1, "two or more"),
        ("1 2\nnan 3\n", 1, "finite"),
        ("t,x,y\n1,1,1\n0,2,2\n", None, "rising"),
        ("t,x,y\n0,1,1\n1,oops,2\n2,2,2\n", None, "cannot be read"),
    ],
)
def test_a_bad_path_is_refused_by_its_cause(tmp_path, text, step, cause):
    if text is not None:
        (tmp_path / "path.txt").write_text(text)
    with pytest.raises(PhotonlockError, match=f"simulation.path.*{cause}"):
        path_of(1, path=tmp_path / "path.txt", path_step=step)
