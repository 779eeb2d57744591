import json
import logging
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from photonlock.service.logs import _RateLimit
from tests.running import deaf_subscriber, eventually, serving

pytestmark = pytest.mark.slow


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_killing_the_tracking_process_ends_the_service():
    with serving() as service:
        service.children[0].kill()
        assert service.process.wait(20) == 1
        assert "killed by SIGKILL" in service.log


def test_killing_the_web_process_takes_the_others_along():
    with serving() as service:
        tracking, learning = service.children
        service.process.kill()
        assert eventually(lambda: is_gone(tracking) and is_gone(learning))


def test_a_hung_tracker_is_never_served_as_live():
    with serving() as service, service.stream(max_queue=None) as stream:
        service.children[0].send_signal(signal.SIGSTOP)
        eventually(lambda: service.http.get("/readyz").status_code == 503)
        assert service.http.get("/v1/estimate").status_code == 503
        assert "position_pixels:x" not in service.metrics()
        with pytest.raises(TimeoutError):
            for _ in range(10_000):
                stream.recv(0.5)
        assert service.process.wait(40) == 1
        assert "hung" in service.log


def test_a_request_outlasts_a_pause_of_the_web_process():
    with serving() as service, ThreadPoolExecutor() as pool:
        tracking = service.children[0]
        tracking.send_signal(signal.SIGSTOP)
        answer = pool.submit(service.http.get, "/v1/status")
        time.sleep(0.3)
        service.process.send_signal(signal.SIGSTOP)
        tracking.send_signal(signal.SIGCONT)
        time.sleep(2.2)
        service.process.send_signal(signal.SIGCONT)
        assert answer.result().status_code == 200


def test_subscribers_that_never_read_or_vanish_harm_no_one():
    with serving(
        "--set", "simulation.signal_rate=200000", "--set", "simulation.diffusion=0"
    ) as service:
        web = psutil.Process(service.process.pid)
        service.get("/v1/status")
        descriptors, tasks = web.num_fds(), service.metrics()["web_tasks"]
        with deaf_subscriber(service, "format=binary"), deaf_subscriber(service, "rate=1000"):
            vanishing = [deaf_subscriber(service, "rate=50") for _ in range(20)]
            eventually(lambda: service.metrics()["subscribers"] == 22)
            for link in vanishing:
                link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                link.close()
            eventually(lambda: service.metrics()["subscribers"] == 2)
            assert web.num_fds() <= descriptors + 2
            eventually(lambda: service.metrics()["web_tasks"] <= tasks + 2 * 3)
            sizes = []
            for events in (4e5, 12e5):
                eventually(lambda n=events: service.metrics()["events_processed_total"] > n)
                sizes.append(web.memory_info().rss)
            # The rows for the events in between would take 58 MB.
            assert sizes[1] - sizes[0] < 15e6
            with service.stream("types=estimate") as stream:
                times = [json.loads(stream.recv(5))["t"] for _ in range(30)]
            assert times[-1] > times[0]
            service.process.terminate()
            assert service.process.wait(20) == 0
        assert "error" not in service.log


def test_routes_give_strict_json_before_the_first_photon():
    with serving(
        "udp://127.0.0.1:0", "--set", "detector.width=9", "--set", "detector.height=5"
    ) as service:
        for path in ("/v1/status", "/v1/settings", "/v1/image?zoom=true"):
            assert service.get(path)
        with service.stream() as stream:
            assert json.loads(stream.recv(), parse_constant=pytest.fail)["state"] == "searching"
        assert service.get("/v1/estimate")["x"] is None


def test_repeated_log_lines_are_held_back_and_counted():
    limit = _RateLimit()
    records = [logging.makeLogRecord({"msg": "again", "created": t}) for t in [0] * 100 + [11]]
    assert sum(map(limit.filter, records)) == 6
    assert records[-1].held_back == 95
