import base64
import json
import socket
import ssl
import subprocess

import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from photonlock.core import PhotonlockError
from photonlock.service.client import subscribe
from tests.oracles.scenes import BRIGHT
from tests.running import eventually, flags, packet, refusal, serving
from tests.tools import require

pytestmark = pytest.mark.slow

TOKEN = "s3cret/+=token"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def guarded():
    with serving("--log-json", env={"PHOTONLOCK_TOKEN": TOKEN}) as service:
        yield service


@pytest.fixture(scope="module")
def unguarded():
    limits = {"max_subscribers": 2, "allowed_origins": ["https://lab.example"]}
    with serving(*flags({"service": limits})) as service:
        yield service


def test_the_token_guards_every_v1_route(guarded):
    paths = guarded.get("/openapi.json")["paths"]
    routes = [(method, path) for path in paths for method in paths[path] if path.startswith("/v1")]
    assert len(routes) >= 6
    for method, path in routes:
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": b"Bearer \xff"}):
            answer = guarded.http.request(method, path, headers=headers, params={"token": TOKEN})
            assert answer.status_code == 401
        answer = guarded.http.request(method, path, headers=BEARER, json={})
        assert (answer.status_code, TOKEN in answer.text) == (200, False)
    for path in ("/metrics", "/healthz", "/readyz"):
        assert guarded.http.get(path).status_code == 200
    assert TOKEN not in guarded.log
    assert "PHOTONLOCK_TOKEN" not in guarded.children[0].environ()
    assert [json.loads(line)["level"] for line in guarded.log.splitlines()] == ["info"]


def test_the_token_guards_the_stream(guarded):
    with pytest.raises(PhotonlockError, match="401"):
        next(subscribe(guarded.url, token="wrong"))
    assert next(subscribe(guarded.url, token=TOKEN))["type"] == "estimate"
    encoded = base64.urlsafe_b64encode(TOKEN.encode()).decode().rstrip("=")
    with guarded.stream(subprotocols=[f"bearer.{encoded}", "photonlock"]) as stream:
        assert (stream.subprotocol, json.loads(stream.recv())["type"]) == ("photonlock", "estimate")


def test_a_foreign_page_can_neither_read_nor_steer(unguarded):
    for headers in (
        {"Origin": "http://evil.example"},
        {"Origin": "null"},
        {"Host": "evil.example"},
    ):
        assert (
            unguarded.http.patch(
                "/v1/control", json={"mode": "closed"}, headers=headers
            ).status_code
            == 403
        )
        assert unguarded.http.post("/v1/reacquire", headers=headers).status_code == 403
    with pytest.raises(InvalidStatus, match="403"):
        unguarded.stream(origin="http://127.0.0.1:1")
    for origin in (unguarded.url, "https://lab.example"):
        with unguarded.stream(origin=origin) as stream:
            assert stream.recv()
    assert unguarded.get("/v1/status")["control"]["mode"] == "advise"


def test_limits(unguarded):
    assert unguarded.http.patch("/v1/control", content=b" " * 5000).status_code == 413
    eventually(lambda: unguarded.metrics()["subscribers"] == 0)
    with unguarded.stream("rate=1") as first, unguarded.stream("rate=1") as second:
        assert first.recv() and second.recv()
        with unguarded.stream() as third, pytest.raises(ConnectionClosedError, match="limit is 2"):
            third.recv()
        first.send("x" * 5000)
        with pytest.raises(ConnectionClosedError, match="1009"):
            list(first)


def test_schemathesis_finds_no_server_error(unguarded, tmp_path):
    options = "--checks not_a_server_error --max-examples 30 --seed 1 --workers 1"
    command = [require("schemathesis"), "run", f"{unguarded.url}/openapi.json", *options.split()]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    unguarded.http.patch("/v1/control", json={"mode": "advise"})


def test_beyond_loopback_needs_a_token_or_a_flag():
    assert "--allow-open" in refusal("serve", "--host", "0.0.0.0", "--port", 0)


def test_tls(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    assert "cert.pem" in refusal("serve", "--port", 0, "--tls-cert", cert)
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [require("openssl"), *request.split(), "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    trusting = ssl.create_default_context(cafile=cert)
    with serving("--tls-cert", cert, "--tls-key", key, verify=trusting) as service:
        assert service.url.startswith("https")
        with service.stream(ssl=trusting) as stream:
            assert json.loads(stream.recv())["type"] == "estimate"


@pytest.mark.parametrize("kind", ["udp", "tcp"])
def test_only_listed_senders_are_heard(kind):
    events = BRIGHT.run(0.2).events
    settings = flags(BRIGHT.settings() | {"input": {"senders": ["127.0.0.2/31", "::1"]}})
    with serving(f"{kind}://127.0.0.1:0", *settings) as service:
        for host, count in (("127.0.0.4", 100), ("127.0.0.3", 30)):
            with socket.socket(
                type=socket.SOCK_DGRAM if kind == "udp" else socket.SOCK_STREAM
            ) as link:
                link.bind((host, 0))
                link.connect(service.source_address)
                link.sendall(packet(events[:count], 0))
        counts = service.drained(30)
        assert counts["processed"] == 30
        assert counts["dropped"].get("forbidden") == 1 or "turned away 127.0.0.4" in service.log
