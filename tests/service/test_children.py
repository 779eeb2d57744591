import time
from contextlib import ExitStack

import pytest

from photonlock.service.children import spawn

ECHO = """
import os, sys, time
print("on import", end="", flush=True)
from photonlock.service.children import link_to_parent
link = link_to_parent()
print("from Python")
os.write(1, b"from C")
assert sys.stdin.read() == "" and "numpy" not in sys.modules
try:
    while True:
        message = link.recv()
        if message == "fork" and not os.fork():
            time.sleep(3)
            os._exit(0)
        link.send(message)
except EOFError:
    link.send("last words")
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "echo.py").write_text(ECHO)
    with ExitStack() as stack:

        def start():
            child = spawn("echo", {"PYTHONPATH": str(tmp_path)})
            stack.enter_context(child.process)
            stack.callback(child.link.close)
            stack.callback(child.process.kill)
            return child

        yield start


def test_messages_cross_whole_and_prints_stay_off_the_link(start, capfd):
    child = start()
    for message in (None, {"a": 1.5}, bytes(range(256)) * 4096):
        child.link.send(message)
        assert child.link.recv() == message
    errors = capfd.readouterr().err
    assert all(words in errors for words in ("on import", "from Python", "from C"))


def test_the_child_is_still_heard_after_a_hang_up(start):
    child = start()
    child.link.hang_up()
    assert child.link.recv() == "last words"
    with pytest.raises(EOFError):
        child.link.recv()
    with pytest.raises(BrokenPipeError):
        child.link.send(1)
    assert child.process.wait() == 0


def test_a_death_is_noticed_though_a_fork_of_the_child_lives_on(start):
    child = start()
    child.link.send("fork")
    assert child.link.recv() == "fork"
    child.process.kill()
    began = time.monotonic()
    with pytest.raises(EOFError):
        child.link.recv()
    assert time.monotonic() - began < 2
