"""The answer to a change tells the truth, wherever a stall of the tracking process falls."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.altering import altered
from tests.running import eventually, serving

pytestmark = pytest.mark.slow

# With a file named after a place, the pipeline's thread stands still there until the file goes.
STALLS = """
import pathlib
def stall(place):
    if (path := pathlib.Path(place)).exists():
        path.write_text("stalled")
        while path.exists():
            time.sleep(0.01)
def rest(self, original=Pipeline._rest):
    stall("between_passes")
    original(self)
def control_status(self, part, original=Pipeline.control_status):
    self.submit(lambda: stall("before_the_change"))
    return original(self, part)
def change_control(self, *arguments, original=Pipeline.change_control):
    stall("in_the_change")
    return original(self, *arguments)
Pipeline._rest, Pipeline.control_status = rest, control_status
Pipeline.change_control = change_control
"""


def stallable(folder):
    return serving(env=altered(folder, "photonlock.service.engine.pipeline", STALLS), cwd=folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("stalls")


@pytest.fixture(scope="module")
def service(folder):
    with stallable(folder) as service:
        yield service


def aim(service, target):
    return service.http.patch("/v1/control", json={"target": target}, timeout=30)


def status(service):
    """Requests are served in order, so this comes after any that the stall held up."""
    eventually(lambda: service.http.get("/v1/status").is_success)
    return service.get("/v1/status")


def test_changes_refused_while_the_process_is_stopped_are_never_made(service):
    eventually(lambda: status(service)["state"] == "locked")
    tracking, before = service.children[0], status(service)
    tracking.send_signal(signal.SIGSTOP)
    try:
        with ThreadPoolExecutor() as pool:
            answers = (
                pool.submit(service.http.patch, "/v1/control", json={"mode": "closed"}),
                pool.submit(service.http.post, "/v1/reacquire"),
            )
    finally:
        tracking.send_signal(signal.SIGCONT)
    assert [answer.result().status_code for answer in answers] == [503, 503]
    after = status(service)
    assert (after["control"]["mode"], after["locks"]) == ("advise", before["locks"])
    assert after["state"] != "searching"


@pytest.mark.parametrize(
    ("place", "code"), [("between_passes", 503), ("before_the_change", 503), ("in_the_change", 200)]
)
def test_a_change_is_made_only_if_the_answer_says_so(service, folder, place, code):
    assert aim(service, [30, 30]).is_success
    (stall := folder / place).touch()
    if place == "between_passes":
        eventually(stall.read_text)
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(aim, service, [20, 40])
        eventually(stall.read_text)
        time.sleep(3.1)
        stall.unlink()
    assert answer.result().status_code == code
    assert status(service)["control"]["target"] == ([20, 40] if code == 200 else [30, 30])


def test_a_death_during_a_change_is_not_called_a_refusal(tmp_path):
    with stallable(tmp_path) as service, ThreadPoolExecutor() as pool:
        (stall := tmp_path / "in_the_change").touch()
        answer = pool.submit(aim, service, [20, 40])
        eventually(stall.read_text)
        service.children[0].kill()
        assert answer.result().status_code == 500
        assert "may or may not have been made" in answer.result().json()["detail"]
