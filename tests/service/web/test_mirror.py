from tests.oracles.scenes import BRIGHT
from tests.running import eventually, flags, serving


def test_the_mirror_is_moved_by_hand_and_its_limit_is_reported():
    with serving(*flags(BRIGHT.settings() | {"control": {"range": [-2, 3]}})) as service:

        def patch(**body):
            return service.http.patch("/v1/control", json=body)

        def control():
            return service.get("/v1/status")["control"]

        assert patch(position=[1, -2]).json()["range"] == [[-2, 3], [-2, 3]]
        eventually(lambda: control()["position"] == [1, -2])
        for position in ([4, 0], [1], 1, [True, 0], [0, 0, 0]):
            assert patch(mode="off", position=position).status_code == 422
        assert (control()["mode"], control()["position"]) == ("advise", [1, -2])
        assert service.metrics()["at_limit"] == 0

        patch(mode="closed", target=[55, 31.5]).raise_for_status()
        assert patch(position=[0, 0]).status_code == 422
        eventually(lambda: control()["at_limit"] and service.metrics()["at_limit"] == 1)
