import time

import numpy as np
import pytest

from photonlock.core import make_events
from photonlock.hardware.sender import PacketSender
from tests.oracles.benches import DETECTOR, MIDDLE, frame_of
from tests.running import flags, serving

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "clock"), [("frames", "source"), ("frames", "host"), ("events", "host")]
)
def test_stamps_that_stand_still_are_warned_of_and_the_cure_works(kind, clock):
    rng, given = np.random.default_rng(0), {"detector": DETECTOR, "input": {"clock": clock}}
    with (
        serving("udp://127.0.0.1:0", *flags(given)) as service,
        PacketSender(f"udp://127.0.0.1:{service.source_address[1]}") as sender,
    ):
        for _ in range(300 if clock == "source" else 100):
            if kind == "frames":
                sender.write_frame(5.0, frame_of(rng, np.zeros(2)))
            else:
                sender.write(make_events(np.full(50, 5.0), *rng.normal(MIDDLE, 2, (2, 50))))
            time.sleep(0.01)
        row, warnings = service.get("/v1/estimate"), service.get("/v1/status")["warnings"]
    if clock == "source":
        assert 'input.clock = "host"' in warnings[0]
    else:
        assert (row["x"], row["t"]) == pytest.approx((MIDDLE, time.time()), rel=1e-8, abs=0.5)
