import sys
import time

import numpy as np

from photonlock.hardware.sender import PacketSender

EXPOSURE = 0.005
y, x = np.indices((64, 64))


def grab():
    """Put your camera's call here. This one shows a spot at (20, 40)."""
    time.sleep(EXPOSURE)
    return np.random.poisson(0.1 + 5 * np.exp(-((x - 20) ** 2 + (y - 40) ** 2) / 8)).astype("u2")


with PacketSender(sys.argv[1]) as sender:
    while True:
        frame = grab()
        sender.write_frame(time.monotonic() - EXPOSURE / 2, frame)
