"""TOML as people type, paste and save it. What cannot be read raises a `ValueError`."""

import codecs
import contextlib
import re
import tomllib
import unicodedata
from typing import Any

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPESET_SPACE = re.compile(r"[\u00a0\u2000-\u200b\u202f\u205f\u3000\ufeff]")
_PLACE = re.compile(r"\(at line (\d+), column (\d+)\)")


def decoded(data: bytes) -> str:
    """Text as Windows and old Macs save it, in the form that TOML asks for."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # An unknown code page is harmless in a comment. In a value it would be a guess.
        text = data.decode(encoding, "replace")
        if "\ufffd" in repr(parsed(_plain_lines(text))):
            raise ValueError(
                "a setting's text is in an unknown encoding: save the file as UTF-8"
            ) from None
    return _plain_lines(text)


def parsed(text: str) -> dict[str, Any]:
    """Web pages and word processors put in spaces that TOML does not know."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            one, other = (tomllib.loads(_TYPESET_SPACE.sub(blank, text)) for blank in " \t")
            # If these differ, one of them is inside a text, where it may be meant.
            if repr(one) == repr(other):
                return one
        raise ValueError(f"{error}{_odd_character(text, str(error))}") from None


def _odd_character(text: str, message: str) -> str:
    if not (place := _PLACE.search(message)):
        return ""
    character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if character.isascii():
        return ""
    name = unicodedata.name(character, "unnamed character").lower()
    return f". There is a {name} (U+{ord(character):04X}) there: retype it in plain characters"


def _plain_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
