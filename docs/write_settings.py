"""Writes settings.md from the settings' own declarations. Run it with `make docs`."""

import json
from pathlib import Path

from photonlock.core.settings.bench import Beam, Mirror
from photonlock.service.settings import ServiceSettings

PAGE = Path(__file__).with_name("settings.md")

_INTRODUCTION = """\
# Settings

<!-- Written by `make docs` from the declarations in the code. -->

Settings come from three places. A later one beats an earlier one.

| place | example |
|---|---|
| a TOML file | `-c bright.toml` (see [bright.toml](bright.toml)) |
| the environment | `PHOTONLOCK_SPOT__SIGMA=2` |
| flags | `--set spot.sigma=2 --set 'tracker.start=[30, 31]'` |

A value in the environment or a flag is TOML, and a bare word is a string. An unknown key is an
error. A file may be UTF-8, UTF-16 or UTF-32 with any line ends, up to 16 MiB.

Positions are in pixels, and pixel `i` has its centre at `i`. Times are seconds on the detector's
clock. Rates are events per second.
"""


def page() -> str:
    lines = [_INTRODUCTION]
    bench = {"beams.NAME": Beam(), "mirrors.NAME": Mirror()}
    for name, section in (ServiceSettings().tables | bench).items():
        more = [" ".join((section.__doc__ or "").split()), ""] if name in bench else []
        lines += [f"## `[{name}]`", "", *more, "| key | default | meaning |", "|---|---|---|"]
        for key, value in section.model_dump(mode="json").items():
            default = "" if value in (None, [], {}) else f"`{json.dumps(value)}`"
            meaning = " ".join((type(section).model_fields[key].description or "").split())
            lines.append(f"| `{key}` | {default} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
