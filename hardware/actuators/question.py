"""Reading a serial driver's position from its answer to `control.ask`."""

import math
import queue
import re
import time

from ...core.errors import PhotonlockError

_TIME_TO_ANSWER, _LONGEST_ANSWER = 2.0, 4096
# An answer is over after this many seconds of silence. A match alone may be half of a number.
_PAUSE = 0.1


def position_in(
    arriving: "queue.SimpleQueue[bytes]", pattern: str, v: float
) -> tuple[float, float]:
    """`v` stands in where the pattern has no such group."""
    deadline, data, found = time.monotonic() + _TIME_TO_ANSWER, b"", None
    while len(data) < _LONGEST_ANSWER and (left := deadline - time.monotonic()) > 0:
        is_whole = found and data.endswith((b"\r", b"\n"))
        try:
            data += arriving.get(timeout=_PAUSE if is_whole else left)
        except queue.Empty:
            break
        found = re.search(pattern, data.decode(errors="replace"))
    if not data:
        raise PhotonlockError(
            f"the driver did not answer control.ask in {_TIME_TO_ANSWER:g} s: "
            "check its power, the baud rate and the text's line ending"
        )
    shown = f"the driver answered control.ask with {data.decode(errors='replace')[:80]!r}"
    if not found:
        raise PhotonlockError(f"{shown}, which control.answer does not match")
    try:
        position = float(found["u"]), float(found.groupdict().get("v", v))
    except (TypeError, ValueError):
        position = math.nan, math.nan
    if not all(map(math.isfinite, position)):
        raise PhotonlockError(f"{shown}, where control.answer finds no numbers for u and v")
    return position
