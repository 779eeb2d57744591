import json

from tests.oracles.scenes import BRIGHT
from tests.running import eventually, flags, serving

WORDS = "nothing applies its commands"


def test_a_closed_loop_warns_unless_a_subscriber_gets_its_commands():
    settings = flags(BRIGHT.settings() | {"control": {"mode": "closed"}})
    with serving("udp://127.0.0.1:0", *settings) as service:

        def warns():
            return any(WORDS in warning for warning in service.get("/v1/status")["warnings"])

        with service.stream("types=warning") as watcher, service.stream("format=binary") as rows:
            rows.recv(30)
            eventually(lambda: WORDS in json.loads(watcher.recv(30))["message"])
            eventually(lambda: WORDS in service.log)
            assert warns()
        assert service.log.count(WORDS) == 1
        for query in ("types=command", ""):
            with service.stream(query, max_queue=None) as stream:
                stream.recv(30)
                assert not warns()
            eventually(warns)
        service.http.patch("/v1/control", json={"mode": "advise"}).raise_for_status()
        assert not warns()
