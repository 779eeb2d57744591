"""How a CSV file is laid out: its separator, its header, and where its rows begin."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ...core.errors import PhotonlockError
from ..settings import Input
from .columns import Column, names_events, numbered, time_power

HEAD_LINES = 1000
BLANKS = " "
"""As a separator: any run of spaces and tabs."""

# The comma comes late because it also occurs inside numbers.
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,']*(?:[eE][+-]?\d+)?")
_COMMENT_MARK = re.compile(r"\s*(?:#+|%+|//)\s*")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^()\[\]]*[)\]])?)')


@dataclass(frozen=True)
class Layout:
    separator: str
    columns: list[Column]
    first_row: int
    """An index into the lines."""
    header: str = ""
    stray_rows: int = 0
    """Lines above the header that look just like rows."""


def split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def join_quoted_lines(text: str, separator: str, width: int) -> str:
    """Remove line breaks from quoted cells, unless the quotation marks would swallow a row."""

    def joined(cell: re.Match[str]) -> str:
        lines = cell[0].split("\n")
        holds_row = any(line.count(separator) >= width - 1 for line in lines[1:])
        return cell[0] if holds_row else " ".join(lines)

    inside = f"[^{separator}\n]"
    return re.sub(f'"(?<!{inside}")(?:[^"]|"")*+"(?!{inside})', joined, text)


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def may_be_header(comment: str, options: Input) -> bool:
    words = re.split(r"[\s,;|#%/]+", comment) + re.split(r"[\t,;|#%]", comment)
    return names_events([Column.titled(word) for word in words if word], options)


def find_layout(path: Path, lines: list[str], options: Input) -> Layout | None:
    """The layout shown by a file's first non-empty lines. None if they are only comments."""
    separator = max(_SEPARATORS, key=lambda mark: _score(lines, mark))
    rows = [split(line, separator) for line in lines]
    numeric = [
        index
        for index, cells in enumerate(rows)
        if _count_numbers(cells) >= 2 and not _COMMENT_MARK.match(lines[index])
    ]
    widths = Counter(filled_width(rows[index]) for index in numeric)
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    if found := _find_header(lines, separator, width, options):
        index, header_separator, names = found
        strays = sum(_count_numbers(cells) == len(names) for cells in rows[:index])
        return _below_header(lines, index, separator if width else header_separator, names, strays)
    if not numeric:
        if all(_COMMENT_MARK.match(line) for line in lines):
            return None
        raise PhotonlockError(
            f"{path} is not a table of events: comments aside, its first {HEAD_LINES:,} lines "
            "(the limit) hold no header of time and x (see input.columns) and no row of numbers. "
            f"It begins {lines[0][:60]!r}"
        )
    first = next(
        index
        for index in numeric
        if filled_width(rows[index]) == width or _count_numbers(rows[index]) == len(rows[index])
    )
    if first > 1 and any(time_power(cell) is not None for cell in rows[first - 1]):
        names = _names(lines[first - 2], separator)
        if filled_width(names) == width:
            return _below_header(lines, first - 2, separator, names)
    if first and _is_unknown_header(lines[first - 1], separator, width):
        return _below_header(lines, first - 1, separator, _names(lines[first - 1], separator))
    return Layout(separator, numbered(width), first)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _score(lines: list[str], separator: str) -> int:
    """How well a separator fits: the numbers that it sets free in the last lines."""
    plain = [line for line in lines if not _COMMENT_MARK.match(line)]
    rows = (split(line, separator) for line in plain[-50:])
    # Spaces inside the cells of a separated row group thousands.
    counts = (
        _count_numbers([cell if separator == "," else cell.replace(" ", "") for cell in cells])
        for cells in rows
        if separator != BLANKS or _count_numbers(cells) > len(cells) / 2
    )
    return sum(count for count in counts if count >= 2)


def _names(line: str, separator: str) -> list[str]:
    mark = _COMMENT_MARK.match(line)
    # In "#,t,x,y" the mark is the name of a column of row numbers.
    if mark and not line[len(mark[0].rstrip()) :].startswith(separator.strip(" ") or "\n"):
        line = line[mark.end() :]
    return split(line, separator)


def _find_header(
    lines: list[str], separator: str, width: int, options: Input
) -> tuple[int, str, list[str]] | None:
    """The last line before the rows that names the columns, with its separator and names."""
    found, found_is_plain = None, False
    for index, line in enumerate(lines):
        is_comment = bool(_COMMENT_MARK.match(line))
        if found and not is_comment and _count_numbers(split(line, separator)) >= 2:
            break
        if (is_comment and found_is_plain) or not re.search(r"[^\W\d]", line):
            continue
        # np.savetxt writes its header as given, whatever separates the rows.
        for mark in dict.fromkeys((separator, *_SEPARATORS)):
            names = _names(line, mark)
            # A sentence may mention time and x, but seldom has a word for each column.
            may_be_sentence = is_comment or mark != separator or mark == BLANKS
            if may_be_sentence and width not in (0, filled_width(names)):
                continue
            if names_events([Column.titled(name) for name in names], options):
                found, found_is_plain = (index, mark, names), not is_comment
                break
    return found


def _is_unknown_header(line: str, separator: str, width: int) -> bool:
    """Whether the line above the rows names them, so that their order may not be assumed."""
    names = _names(line, separator)
    if sum(Column.titled(name).is_usual for name in names) >= 2:
        return True
    is_remark = separator == BLANKS and _COMMENT_MARK.match(line)
    return filled_width(names) == width and not is_remark


def _below_header(
    lines: list[str], index: int, separator: str, names: list[str], strays: int = 0
) -> Layout:
    names = names[: filled_width(names)]
    below = _names(lines[index + 1], separator) if index + 1 < len(lines) else []
    has_units = not _count_numbers(below) and (
        any(time_power(cell) is not None for cell in below)
        or any(cell.strip("()[]").lower() in ("px", "pix", "pixel", "pixels") for cell in below)
    )
    units = below + [""] * len(names) if has_units else [""] * len(names)
    columns = [Column.titled(name, unit) for name, unit in zip(names, units, strict=False)]
    return Layout(separator, columns, index + 1 + has_units, lines[index], strays)
