import contextlib
import json
import socket
import ssl
import subprocess
import time
from urllib.parse import urlsplit

import psutil
import pytest
from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from photonlock.service.web.grids import MAX_GRIDS
from tests.altering import altered
from tests.running import eventually, serving
from tests.tools import require

pytestmark = pytest.mark.slow

PING_SECONDS = 0.5
FLOODS = "format=binary&every=0.00001", "rate=1000"


class Subscriber:
    """Reads, and answers the pings that it meets, only when it is told to."""

    def __init__(self, stack, service, query, tls):
        link = socket.socket()
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        link.settimeout(10)
        link.connect(("127.0.0.1", urlsplit(service.url).port))
        self.port = link.getsockname()[1]
        link = tls.wrap_socket(link, server_hostname="127.0.0.1") if tls else link
        self._link = stack.enter_context(link)
        self._protocol = ClientProtocol(parse_uri(f"ws://127.0.0.1/v1/stream?{query}"))
        self._protocol.send_request(self._protocol.connect())
        self._flush()
        self.read(1)

    def read(self, size):
        while size:
            data = self._link.recv(size)
            assert data, "the service hung up"
            size -= len(data)
            self._protocol.receive_data(data)
            self._flush()
        assert self._protocol.close_rcvd is None

    def _flush(self):
        self._link.sendall(b"".join(self._protocol.data_to_send()))


@pytest.fixture(scope="module", params=["plain", "tls"])
def served(request, tmp_path_factory):
    folder, options, tls = tmp_path_factory.mktemp("stuck"), [], None
    if request.param == "tls":
        cert, key = folder / "cert.pem", folder / "key.pem"
        words = "req -x509 -newkey rsa:2048 -nodes -subj /CN=a -addext subjectAltName=IP:127.0.0.1"
        command = [require("openssl"), *words.split(), "-out", cert, "-keyout", key]
        subprocess.run(command, check=True, capture_output=True)
        options = "--tls-cert", cert, "--tls-key", key
        tls = ssl.create_default_context(cafile=cert)
    env = altered(folder, "photonlock.service.web.keepalive", f"_PING_SECONDS = {PING_SECONDS}")
    with serving(*options, env=env, verify=tls or True) as service:
        yield service, tls


def test_those_that_stop_reading_are_dropped_and_leave_nothing_behind(served):
    service, tls = served
    # With a cold cache, the log begins with the progress of compiling.
    log = service.log
    grids = [f"format=binary&every={number}" for number in range(1, MAX_GRIDS)]
    with contextlib.ExitStack() as stack:
        bystander = stack.enter_context(service.stream("types=estimate", ssl=tls, max_queue=None))
        bystander.recv(10)
        tasks = service.metrics()["web_tasks"]
        stuck = [Subscriber(stack, service, query, tls) for query in (*FLOODS, "rate=1", *grids)]
        eventually(lambda: service.metrics()["subscribers"] == 1, 15)
        eventually(lambda: service.metrics()["web_tasks"] <= tasks)
        # This also finds a socket that the process has left to the kernel with its data.
        ends = {(urlsplit(service.url).port, subscriber.port) for subscriber in stuck}
        eventually(lambda: ends.isdisjoint(connected_ports()))
        with service.stream("format=binary&every=0.5", ssl=tls) as newcomer:
            assert json.loads(newcomer.recv(10))["type"] == "dtype"
        now = service.get("/v1/estimate")["t"]
        # Those from before the first event have no time.
        while (json.loads(bystander.recv(10))["t"] or 0) < now:
            pass
    assert service.log == log


@pytest.mark.parametrize("stall", [0, 0.8])
def test_those_that_read_more_slowly_than_the_stream_stay(served, stall):
    service, tls = served
    eventually(lambda: service.metrics()["subscribers"] == 0)
    queries = "format=binary&every=0.0001", "rate=1000"
    with contextlib.ExitStack() as stack:
        slow = [Subscriber(stack, service, query, tls) for query in queries]
        # The rows of a stall make one message, which takes longer to read than a silence may last.
        slow[0].read(8192)
        web = psutil.Process(service.process.pid)
        web.suspend()
        try:
            time.sleep(stall)
        finally:
            web.resume()
        # At most 160 kB/s of about 700, for twice as long as a silent one is kept.
        for _ in range(round(6 * PING_SECONDS / 0.05)):
            for subscriber in slow:
                subscriber.read(8192)
            time.sleep(0.05)
        assert service.metrics()["subscribers"] == 2


def connected_ports():
    return {
        (link.laddr.port, link.raddr.port) for link in psutil.net_connections("tcp4") if link.raddr
    }
