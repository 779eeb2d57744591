import os
import socket
import socketserver
import subprocess
import sys
import threading
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from photonlock.core import PhotonlockError
from photonlock.service.client import subscribe, subscribe_batches
from tests.running import serving

VARIABLES = "http_proxy", "https_proxy", "ws_proxy", "socks_proxy", "all_proxy"


@pytest.fixture(scope="module")
def port():
    with serving("--set", 'service.allowed_hosts=["127.1"]') as service:
        yield urlsplit(service.url).port


@pytest.fixture
def proxy(monkeypatch):
    """A proxy that refuses everything. Yields its URL, and the requests' first lines."""
    requests = []

    class Refuser(socketserver.BaseRequestHandler):
        def handle(self):
            requests.append(self.request.recv(4096).partition(b"\r\n")[0])
            self.request.sendall(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")

    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with socketserver.TCPServer(("127.0.0.1", 0), Refuser) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_address[1]}", requests
        server.shutdown()


@pytest.mark.parametrize("variable", VARIABLES)
@pytest.mark.parametrize("host", ["127.0.0.1", "LocalHost", "0.0.0.0", "127.1"])
def test_loopback_is_reached_directly(port, proxy, monkeypatch, variable, host):
    monkeypatch.setenv(variable, proxy[0])
    assert next(subscribe(f"{host}:{port}", patience=0))["type"] == "estimate"
    assert len(next(subscribe_batches(f"{host}:{port}", patience=0)))
    assert proxy[1] == []


@pytest.mark.parametrize("host", ["127.8.9.10", "[::1]", "[::ffff:127.0.0.1]"])
def test_no_loopback_address_is_offered_to_the_proxy(proxy, monkeypatch, host):
    monkeypatch.setenv("https_proxy", proxy[0])
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(PhotonlockError, match="no service"):
            next(subscribe(f"https://{host}:{closed.getsockname()[1]}", patience=0))
    assert proxy[1] == []


@pytest.mark.parametrize("host", ["tracker.invalid", "localhost.invalid", "127.0.0.1.invalid"])
def test_other_hosts_go_through_the_proxy(proxy, monkeypatch, host):
    monkeypatch.setenv("http_proxy", proxy[0])
    with pytest.raises(PhotonlockError, match="403"):
        next(subscribe(f"{host}:8000", patience=0))
    assert proxy[1] == [f"CONNECT {host}:8000 HTTP/1.1".encode()]


def test_a_socks_proxy_that_cannot_be_used_is_named(proxy, monkeypatch):
    monkeypatch.setenv("socks_proxy", proxy[0])
    with pytest.raises(PhotonlockError, match="proxy"):
        next(subscribe("tracker.invalid:8000", patience=0))


def test_the_health_check_goes_direct(port, proxy):
    script = Path(__file__).parents[3] / "deploy" / "image" / "photonlock-ready"
    variables = dict.fromkeys(VARIABLES, proxy[0]) | {"PHOTONLOCK_SERVICE__PORT": str(port)}
    subprocess.run([sys.executable, script], env=os.environ | variables, check=True)
    assert proxy[1] == []
