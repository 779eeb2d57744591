from tests.running import run, serving

IGNORED = "--set", "tracker.particles=64"
REASON = 'tracker.particles is ignored because tracker.estimator is "best-half"'


def test_the_service_says_what_is_off_and_logs_it_once():
    with serving(*IGNORED) as service:
        for _ in range(2):
            assert service.get("/v1/status")["off"] == {"tracker.particles": REASON}
        assert "off" in service.get("/openapi.json")["components"]["schemas"]["Status"]["required"]
        assert service.log.count(REASON) == 1


def test_track_logs_it_once(tmp_path):
    run("simulate", "-o", tmp_path / "a.plk", "--duration", 1)
    assert run("track", tmp_path / "a.plk", *IGNORED).stderr.count(REASON) == 1
