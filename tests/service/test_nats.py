"""`service.publish` against a real broker on loopback."""

import contextlib
import json
import signal
import socket
import subprocess

import pytest

from tests.running import eventually, flags, refusal, serving
from tests.tools import require

pytestmark = pytest.mark.slow


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def broker(port, *options):
    command = [require("nats-server"), "--addr", "127.0.0.1", "--port", str(port), *options]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def messages(port):
    """A subscriber to everything, in the protocol's own words."""
    with socket.create_connection(("127.0.0.1", port), 10) as link, link.makefile("rb") as lines:
        link.sendall(b'CONNECT {"verbose":false}\r\nSUB > 1\r\n')
        for line in lines:
            if line.startswith(b"MSG"):
                yield line.split()[1].decode(), json.loads(next(lines))


def publishing(service):
    return service.get("/v1/status")["publishing"][0]


def test_three_trackers_share_a_broker_whose_death_drops_no_event():
    port = free_port()
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(broker(port))
        urls = [f"service.publish=nats://127.0.0.1:{port}/lab/beam{n}" for n in range(3)]
        services = [stack.enter_context(serving("--set", url, ready=False)) for url in urls]
        for service in services:
            service.wait_until_ready()
            eventually(lambda service=service: publishing(service)["sent"])
        heard = {}
        with contextlib.closing(messages(port)) as subscriber:
            while len(heard) < 6:
                heard.update([next(subscriber)])
        assert set(heard) == {f"lab.beam{n}.{k}" for n in range(3) for k in ("estimate", "command")}
        with services[0].stream("types=estimate") as stream:
            assert heard["lab.beam0.estimate"].keys() == json.loads(stream.recv()).keys()

        server.kill()
        for service in services:
            before = eventually(lambda s=service: publishing(s)["error"] and s.metrics())
            unsent = f"unpublished_total:{publishing(service)['to']}"
            eventually(lambda s=service, k=unsent, b=before: s.metrics()[k] > b[k] + 50)
            events = service.get("/v1/status")["events"]
            assert events["processed"] > before["events_processed_total"]
            assert (sum(events["dropped"].values()), events["lost"]) == (0, 0)
        stack.enter_context(broker(port))
        eventually(lambda: not any(publishing(service)["error"] for service in services))


def test_a_broker_that_hangs_is_counted_and_a_password_is_never_shown():
    port = free_port()
    url = f"service.publish=nats://me:se%40cret@127.0.0.1:{port}/beam"
    with (
        broker(port, "--user", "me", "--pass", "se@cret") as server,
        serving("--set", url) as service,
    ):
        before = eventually(lambda: (now := publishing(service))["sent"] and now)
        server.send_signal(signal.SIGSTOP)
        eventually(lambda: publishing(service)["unsent"] > before["unsent"] + 300)
        shown = [service.http.get(path).text for path in ("/v1/settings", "/v1/status", "/metrics")]
        assert "cret" not in "".join([*shown, service.log])
        server.send_signal(signal.SIGCONT)
        sent = publishing(service)["sent"]
        eventually(lambda: publishing(service)["sent"] > sent)


def test_a_closed_loop_relies_on_a_broker_only_while_it_is_connected():
    port = free_port()
    settings = {"detector": {"width": 64, "height": 64}, "control": {"mode": "closed"}}
    settings["service"] = {"publish": f"nats://127.0.0.1:{port}/beam"}
    with serving("udp://127.0.0.1:0", *flags(settings)) as service:

        def warns():
            return "nothing applies" in str(service.get("/v1/status")["warnings"])

        assert warns()
        with broker(port):
            eventually(lambda: not warns())
        eventually(warns)


@pytest.mark.parametrize(
    "url",
    ["nats://me:secret@127.0.0.1:4222", "nats://127.0.0.1/a.*", "nats://127.0.0.1:99999/a", "x"],
)
def test_what_is_no_place_to_publish_is_refused(url):
    line = refusal("serve", "--set", f"service.publish={url}")
    assert "nats://HOST:PORT/SUBJECT" in line
    assert "secret" not in line


def test_a_client_that_would_send_the_password_in_clear_is_refused(monkeypatch):
    from photonlock.core import PhotonlockError
    from photonlock.service.web import to_nats

    monkeypatch.setattr(to_nats, "version", lambda _: "2.16.0")
    with pytest.raises(PhotonlockError, match=r"nats-py>=2\.17"):
        to_nats.NatsPublisher("tls://me:secret@127.0.0.1:4222/beam", None)
