"""What happened, and when."""

import json
from collections import Counter
from typing import Any, NamedTuple

_MOST_OF_A_KIND = 100


class Entry(NamedTuple):
    when: float
    kind: str
    text: str


class Timeline:
    """It lists the first of each kind, and counts them all."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.counts: Counter[str] = Counter()

    def add(self, when: float, kind: str, text: str) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= _MOST_OF_A_KIND:
            self.entries.append(Entry(when, kind, text[:400]))

    @property
    def left_out(self) -> dict[str, int]:
        return {kind: n - _MOST_OF_A_KIND for kind, n in self.counts.items() if n > _MOST_OF_A_KIND}

    def compare(self, when: float, before: dict[str, Any], now: dict[str, Any]) -> None:
        """Two of a recording's notes of how the loop stood."""
        if now["fault"] and now["fault"] != before.get("fault"):
            self.add(when, "fault", f"the loop opened by itself: {now['fault']}")
        elif now["mode"] != before.get("mode"):
            self.add(when, "change", f"the mode {'became' if before else 'was'} {now['mode']}")
        for name, value in now.get("changes", {}).items():
            self.add(
                when,
                "change",
                f"{name} was {'left out' if value is None else f'set to {_shown(value)}'}",
            )
        for name, mirror in now["mirrors"].items():
            was = before.get("mirrors", {}).get(name, {})
            named = f"the mirror {name}" if len(now["mirrors"]) > 1 else "the mirror"
            if mirror["at_limit"] and not was.get("at_limit"):
                self.add(when, "limit", f"{named} reached the end of its range")
            if mirror["error"] and not was.get("error"):
                self.add(when, "fault", f"commands did not reach {named}: {mirror['error']}")


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def duration(seconds: float) -> str:
    for unit, length in ("d", 86_400), ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"
