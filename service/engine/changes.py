"""`PATCH /v1/settings`: which settings change while running, and how that outlasts a restart.

A change is a mapping from full names, such as `mirrors.first.slew`, to values. None leaves one out.
"""

import logging
from collections.abc import Mapping
from typing import Any, cast

from ...core.errors import PhotonlockError
from ...core.plan import may_change
from ...core.settings.control import MAY_CHANGE, RIVALS
from ..settings import ServiceSettings
from .state import read_changes

Change = dict[str, Any]

_MOST_KEYS = 100
_ALWAYS = "service.keep", *(f"control.{key}" for key in (*MAY_CHANGE, "mode", "target"))

log = logging.getLogger("photonlock")


def by_name(tables: Mapping[str, Any], prefix: str = "") -> Change:
    """From tables that are laid out like a settings file."""
    if len(tables) > _MOST_KEYS:
        raise PhotonlockError(f"no table has {len(tables):,} keys")
    change = Change()
    for key, value in tables.items():
        name = prefix + str(key)
        path = name.split(".")
        is_table = len(path) == 1 or (len(path) == 2 and path[0] in ("beams", "mirrors"))
        is_table |= len(path) == 3 and path[0] == "beams" and isinstance(value, dict)
        if is_table and not isinstance(value, dict):
            raise PhotonlockError(
                f'{name[:60]!a} should be a table, as in {{"control": {{"slew": 5}}}}'
            )
        change |= by_name(value, f"{name}.") if is_table else {name: value}
    return change


def with_rivals_left_out(change: Change) -> Change:
    """A `range` takes the place of a `limit`, and the other way round."""
    rivals = Change()
    for name, value in change.items():
        table, _, key = name.rpartition(".")
        if key in RIVALS and value is not None:
            rivals[f"{table}.{RIVALS[key]}"] = None
    return rivals | change


def is_changeable(settings: ServiceSettings, name: str) -> bool:
    kind, _, key = name.partition(".")
    part, _, inner = key.partition(".")
    if kind not in ("beams", "mirrors"):
        key, beams = name, settings.beam_names
    elif part in getattr(settings, kind):
        key, beams = inner if "." in inner else f"control.{inner}", [part] * (kind == "beams")
    else:
        return False
    return key in _ALWAYS or (
        bool(beams) and all(key in may_change(settings.of_beam(b)) for b in beams)
    )


def require_no_restart(before: ServiceSettings, after: ServiceSettings, change: Change) -> None:
    """A setting that needs one may still be named, with the value that it has."""
    fixed = [name for name in change if not is_changeable(before, name)]
    if fixed := [n for n in fixed if value_of(before, n, False) != value_of(after, n, False)]:
        raise PhotonlockError(f"{', '.join(fixed)} can be changed only by a restart")


def value_of(settings: ServiceSettings, name: str, only_if_given: bool = True) -> Any:
    keys, only = name.split("."), True
    for key in reversed(keys):
        only = {key: only}
    value: Any = settings.model_dump(
        mode="json", include=cast(Any, only), exclude_unset=only_if_given
    )
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def for_the_tracker(before: ServiceSettings, after: ServiceSettings) -> Change:
    """Both are one beam's."""
    names = sorted(may_change(before))
    return {n: value_of(after, n) for n in names if value_of(after, n) != value_of(before, n)}


def resumed(given: ServiceSettings) -> tuple[ServiceSettings, dict[str, Any]]:
    """With the changes in `service.state`, and those. A setting that has been edited since wins."""
    saved = read_changes(given.service.state) if given.service.state else {}
    edited = {name for name, each in saved.items() if each["given"] != value_of(given, name)}
    edited |= with_rivals_left_out(dict.fromkeys(edited, True)).keys()
    kept = {
        name: each
        for name, each in saved.items()
        if name not in edited and is_changeable(given, name)
    }
    if not kept:
        return given, {}
    change = {name: each["value"] for name, each in kept.items()}
    try:
        settings = given.with_values(change)
    except PhotonlockError as error:
        # Going on without them could widen a range or a slew that was narrowed on purpose.
        raise PhotonlockError(
            f"the changes in {given.service.state} do not fit these settings ({error}): remove its "
            '"changes", or name another file in service.state'
        ) from None
    log.info("service.state has changes to %s", ", ".join(change))
    return settings, kept
