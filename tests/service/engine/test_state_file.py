import contextlib
import math
import os
import subprocess
import sys
import time

import pytest

from photonlock.core import PhotonlockError
from photonlock.service.engine import state
from photonlock.service.engine.state import Saved, StateKeeper, read_state
from photonlock.service.settings import load_settings
from tests.running import eventually

SAVED = Saved((20.1, -75.0), (31.5, 2.0))
TEXT = (
    '{"format": "photonlock state", "version": 1, '
    '"mirrors": {"default": {"position": [20.1, -75.0]}}, '
    '"beams": {"default": {"target": [31.5, 2.0], "given_target": null}}}\n'
)
# It forks a writer for each line that it reads, so that the imports are paid for once.
WRITERS = """
import itertools, os, pathlib, sys, time
from photonlock.service.engine import state
state._WRITE_EVERY = 0
for _ in sys.stdin:
    if not os.fork():
        keeper = state.StateKeeper(pathlib.Path(sys.argv[1]))
        print(os.getpid(), flush=True)
        for count in itertools.count():
            keeper.note(state.Saved((os.getpid(), count), (count, 0)))
            time.sleep(1e-4)
    print(os.wait()[1], flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bench.state"


def test_changes_are_written_promptly_and_the_last_on_closing(path):
    with contextlib.closing(StateKeeper(path)) as keeper:
        assert read_state(path) is None
        keeper.note(SAVED._replace(target=(1, 1)))
        assert eventually(lambda: read_state(path)).target == (1, 1)
        keeper.note(SAVED)
    assert (path.read_text(), read_state(path), keeper.error) == (TEXT, SAVED, None)
    assert list(path.parent.iterdir()) == [path]


def test_it_writes_only_changes_and_at_most_twenty_a_second(path, monkeypatch):
    path.write_text(TEXT)
    writes = []
    monkeypatch.setattr(state.os, "fsync", writes.append)
    with contextlib.closing(StateKeeper(path)) as keeper:
        keeper.note(Saved(*SAVED))
    assert not writes
    began = time.monotonic()
    with contextlib.closing(StateKeeper(path)) as keeper:
        for count in range(100):
            keeper.note(Saved((count, 0), (0, 0)))
            time.sleep(0.002)
    assert 0 < len(writes) <= 20 * (time.monotonic() - began) + 1


def test_no_kill_spoils_it_or_leaves_a_growing_litter(path):
    path.write_text(TEXT)
    command = [sys.executable, "-c", WRITERS, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as run:
        for _ in range(30):
            run.stdin.write(b"\n")
            writer = int(run.stdout.readline())
            try:
                eventually(lambda writer=writer: read_state(path).position[0] == writer)
            finally:
                os.kill(writer, 9)
            assert int(run.stdout.readline()) == 9
            saved = read_state(path)
            assert saved.position == (writer, saved.target[0])
            assert len(list(path.parent.iterdir())) <= 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (TEXT[:70], "not valid JSON"),
        ("\0" * 99, "not valid JSON"),
        ("[" * 10**5, "not valid JSON"),
        ("[control]\nlimit = 3\n", "not valid JSON"),
        (TEXT + " " * 2**20, "too large"),
        ('{"name": "bench"}', "not written by photonlock"),
        (TEXT.replace('n": 1', 'n": 2'), "has version 2"),
        (TEXT.replace("beams", "other"), "beams.default.target is not"),
        *(
            (TEXT.replace("20.1", number), "position is not two finite numbers")
            for number in ("NaN", "1e999", "9" * 400, "true", '"1"', "1, 2")
        ),
    ],
    ids=lambda text: ascii(text[-12:]),
)
def test_a_bad_file_is_refused_by_name_and_kept(path, text, cause):
    path.write_text(text)
    for use in read_state, StateKeeper:
        with pytest.raises(PhotonlockError, match=rf"bench\.state .*{cause}.*delete"):
            use(path)
    assert path.read_text() == text


def test_what_is_no_file_or_cannot_be_written_is_refused_at_the_start(path):
    with pytest.raises(PhotonlockError, match="is a folder"):
        read_state(path.parent)
    with pytest.raises(PhotonlockError, match=r"bench\.state does not exist.*service\.state"):
        StateKeeper(path / "inner")
    os.mkfifo(path)
    with pytest.raises(PhotonlockError, match="not a regular file"):
        read_state(path)


def test_a_later_failure_is_logged_once_and_retried(tmp_path, caplog):
    (folder := tmp_path / "disk").mkdir()
    with contextlib.closing(StateKeeper(folder / "state")) as keeper:
        folder.rmdir()
        keeper.note(SAVED)
        assert "does not exist" in eventually(lambda: keeper.error)
        time.sleep(0.2)
        folder.mkdir()
        eventually(lambda: keeper.error is None)
        assert len(caplog.records) == 1
        keeper.note(SAVED._replace(position=(math.nan, 0)))
    assert (read_state(folder / "state"), "not finite" in keeper.error) == (SAVED, True)


def test_a_relative_name_starts_from_the_settings_file(path, monkeypatch):
    (settings := path.with_name("bench.toml")).write_text('[service]\nstate = "bench.state"')
    (elsewhere := path.with_name("elsewhere")).mkdir()
    monkeypatch.chdir(elsewhere)
    assert load_settings(settings).service.state == path
    assert load_settings(settings, ["service.state=here"]).service.state == elsewhere / "here"
    with pytest.raises(PhotonlockError, match=r"service\.state: must be the name of a file"):
        load_settings(None, ["service.state="])
