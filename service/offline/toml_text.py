"""Settings as TOML, laid out to be read and edited."""

import json
import os
from collections.abc import Mapping
from typing import Any

_NAMED = "beams", "mirrors"


def toml_text(sections: Mapping[str, Mapping[str, Any]], notes: Mapping[str, str] = {}) -> str:
    """`notes` are comments to follow the values, keyed by `section.key`."""
    blocks = []
    tables = {name: values for name, values in sections.items() if name not in _NAMED}
    for kind in _NAMED:
        tables |= {f"{kind}.{name}": values for name, values in sections.get(kind, {}).items()}
    for section, values in tables.items():
        lines = [
            f"{key} = {_value(value)}" + (f"  # {note}" if note else "")
            for key, value in values.items()
            for note in [notes.get(f"{section}.{key}")]
            if value is not None
        ]
        if lines or "." in section:
            blocks.append("\n".join([f"[{section}]", *lines, ""]))
    return "\n".join(blocks)


def comment(text: str) -> str:
    """One comment line, whatever a file's name holds."""
    return "# " + "".join(char if char.isprintable() else "?" for char in text) + "\n"


def rounded(value: Any, digits: int = 4) -> Any:
    if isinstance(value, list | tuple):
        return [rounded(part, digits) for part in value]
    return float(f"{value:.{digits}g}")


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_value(key)} = {_value(value[key])}" for key in value) + " }"
    return json.dumps(value, ensure_ascii=False, default=os.fspath)
