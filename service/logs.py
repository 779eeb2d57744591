"""Messages for the user, on standard error."""

import json
import logging
import sys
from collections.abc import Iterable
from datetime import UTC, datetime

_REPEAT_AFTER = 10.0
_BURST = 5
_MOST_KINDS = 1000


class _RateLimit(logging.Filter):
    """Lets a few of each message through every ten seconds, and then says how many it held."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[str, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if len(self._kinds) > _MOST_KINDS:
            self._kinds.clear()
        began, count = self._kinds.get(str(record.msg), (record.created, 0))
        record.held_back = 0
        if record.created - began > _REPEAT_AFTER:
            began, count, record.held_back = record.created, 0, max(count - _BURST, 0)
        self._kinds[str(record.msg)] = began, count + 1
        return count < _BURST


class _StandardError(logging.Handler):
    """Looks the stream up each time, because a progress bar replaces it while it is shown."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.addFilter(_RateLimit())
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        level, message = record.levelname.lower(), self.format(record)
        if held := getattr(record, "held_back", 0):
            message += f" (and {held:,} more like it)"
        if self._as_json:
            time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            line = json.dumps({"time": time, "level": level, "message": message})
        else:
            line = f"photonlock: {f'{level}: ' * (record.levelno >= logging.WARNING)}{message}"
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a closed terminal must not stop the tracker


class WarnOnce:
    """Logs each sentence the first time that it is given."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, sentences: Iterable[str]) -> None:
        for sentence in sentences:
            if sentence not in self._said:
                self._said.add(sentence)
                logging.getLogger("photonlock").warning(sentence)


def start_logging(as_json: bool = False) -> None:
    handlers = [_StandardError(as_json)]
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=handlers, force=True)
    logging.captureWarnings(True)
    logging.getLogger("photonlock").setLevel(logging.INFO)
