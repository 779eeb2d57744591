"""CSV and other separated text, as people save it."""

import itertools
import logging
import re
from collections import deque
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from ...core.errors import PhotonlockError
from ...core.events import MAX_TIME
from .csv_layout import (
    BLANKS,
    HEAD_LINES,
    filled_width,
    find_layout,
    join_quoted_lines,
    may_be_header,
    split,
)
from .decimals import parse_numbers
from .table import Mask, Rows, TableSource, nanoseconds
from .text import line_blocks

log = logging.getLogger("photonlock")

Cells = dict[int, pa.StringArray]

# Ruled lines and code fences are as empty as a row of bare separators.
_EMPTY_LINE = re.compile(r'\n[ \t\f,;|"`=-]*(?=\n)')
# A spreadsheet's error, such as #N/A or #DIV/0!, begins a damaged row and not a comment.
_COMMENT_LINE = re.compile(r"\n[ \t]*(?:#(?![A-Z/0#]+[!?]?[,;\t])|%|//)[^\n]*")
_LINE = re.compile(r"[^\n]+\n?")
_COMMENTS_KEPT = 20
_NO_VALUE = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf"}
_MARKS = {"point": ".", "comma": ",", None: None}


class CsvSource(TableSource):
    def _read_header(self) -> bool:
        self._stream = self._open()
        blocks = line_blocks(self._stream, self._path)
        sample, rest = self._head(blocks)
        lines = [line.removesuffix("\n") for line in sample]
        layout = find_layout(self._path, lines, self._options) if lines else None
        if layout is None:
            return False
        self._layout = layout
        self._chosen = self._select(layout.columns)
        self._mark = _MARKS[self._options.decimal]
        self._broken_rows = layout.stray_rows
        self._has_events = False
        self._first_fault = ""
        self._blocks = itertools.chain(["".join(sample[layout.first_row :]) + rest], blocks)
        return True

    def _head(self, blocks: Iterator[str]) -> tuple[list[str], str]:
        """The first lines that hold anything, with their ends, and what is left of their block.

        Comments do not count. Of a long run of them, only those that may be the header are kept.
        """
        lines, counted = list[str](), 0
        comments, headings = deque[str](maxlen=_COMMENTS_KEPT), deque[str](maxlen=_COMMENTS_KEPT)
        for block in blocks:
            for found in _LINE.finditer(block):
                line = found[0]
                if _COMMENT_LINE.match(f"\n{line}") and not _EMPTY_LINE.match(f"\n{line}\n"):
                    if len(comments) == _COMMENTS_KEPT and may_be_header(
                        comments[0], self._options
                    ):
                        headings.append(comments[0])
                    comments.append(line)
                elif line.strip() and not _EMPTY_LINE.match(f"\n{line}\n"):
                    lines += [*headings, *comments, line]
                    counted += 1
                    comments.clear()
                    headings.clear()
                    if counted == HEAD_LINES:
                        return lines, block[found.end() :]
        return [*lines, *headings, *comments], ""

    @property
    def has_y(self) -> bool:
        return self._chosen.y is not None

    def _read_rows(self) -> Iterator[Rows]:
        for block in self._blocks:
            self.progress = self._stream.share_read
            if not (text := self._row_lines(block)):
                continue
            fault_is_new = not self._first_fault
            cells = self._parse(text) or self._parse_ragged(text)
            rows = self._convert(cells)
            self._has_events |= bool(rows.readable.any())
            if self._first_fault and not self._has_events:
                raise PhotonlockError(f"{self._path} has no readable row: {self._first_fault}")
            if self._first_fault and fault_is_new:
                log.warning("%s: %s", self._path, self._first_fault)
            yield rows
        if self._stream.cut:
            log.warning("%s is cut short: its gzip stream ends early", self._path)

    def _row_lines(self, block: str) -> str:
        """The lines that should be rows, each with its line feed."""
        text = "\n" + block
        if any(mark in text for mark in "#%/"):
            text = _COMMENT_LINE.sub("", text)
        end = text.rfind("\n") + 1
        if not _EMPTY_LINE.match(f"\n{text[end:]}\n") and self._is_cut(text[end:]):
            self._broken_rows += 1
            text = text[:end]
        text = _EMPTY_LINE.sub("", text if text.endswith("\n") else text + "\n")
        if self._layout.header:
            # Files that were joined end to end repeat it.
            text = text.replace(f"\n{self._layout.header}\n", "\n")
        return text[1:]

    def _is_cut(self, line: str) -> bool:
        """Judge a last line that has no line end."""
        cells = split(line, self._layout.separator)
        needed = self._chosen.used[-1] + 1
        if self._stream.cut or (
            len(cells) <= needed and filled_width(cells) < len(self._layout.columns)
        ):
            log.warning("%s is cut short in its last row, %r", self._path, line[:60])
            return True
        if len(cells) == needed:
            log.warning("%s has no final line end: %r is taken as whole", self._path, line[:60])
        return False

    def _parse(self, text: str) -> Cells | None:
        """The chosen columns, if every line is one row of the usual width."""
        separator, used = self._layout.separator, self._chosen.used
        if separator == BLANKS and ("\t" in text or "  " in text or " \n" in text or "\n " in text):
            text = re.sub(r"[ \t]+", " ", text).replace("\n ", "\n").replace(" \n", "\n").lstrip()
        data = text.encode()
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    use_threads=False,
                    block_size=len(data) + 1,
                    column_names=[str(index) for index in range(len(self._layout.columns))],
                ),
                arrow_csv.ParseOptions(delimiter=separator),
                arrow_csv.ConvertOptions(
                    column_types={str(index): pa.string() for index in used},
                    include_columns=[str(index) for index in used],
                ),
            )
        except pa.ArrowInvalid:
            return None
        # A stray quotation mark swallows the lines after it.
        if table.num_rows != data.count(b"\n"):
            return None
        return {index: table[str(index)].combine_chunks() for index in used}

    def _parse_ragged(self, text: str) -> Cells:
        """Line by line, for a block that Arrow refuses."""
        separator, used = self._layout.separator, self._chosen.used
        width = len(self._layout.columns)
        # Between blanks, a missing cell cannot be told from a shifted one.
        fewest = width if separator == BLANKS else used[-1] + 1
        rows = []
        for line in join_quoted_lines(text, separator, width)[:-1].split("\n"):
            cells = split(line, separator)
            if len(cells) >= fewest and not any(cells[width:]):
                rows.append(cells)
                continue
            self._broken_rows += 1
            may_be_decimal = separator == "," and len(cells) > width
            hint = " (a decimal comma needs another separator)" if may_be_decimal else ""
            self._note(f"the row {line[:60]!r} has {len(cells)} cell(s), not {width}{hint}")
        return {index: pa.array([cells[index] for cells in rows], pa.string()) for index in used}

    def _convert(self, cells: Cells) -> Rows:
        chosen = self._chosen
        self._mark = self._mark or self._find_decimal_mark(cells)
        mark = self._mark or "."
        times = parse_numbers(cells[chosen.t], mark, chosen.scale.power)
        t, readable = times.scaled, ~np.isnan(times.real) & (np.abs(times.scaled) < MAX_TIME)
        if chosen.scale.factor > 1:
            t, readable = nanoseconds(times.real, chosen.scale)
        self._check_time_unit(times.real, readable, chosen)
        self._garbled(cells, chosen.t, times.real)
        positions = {}
        for index in (chosen.x, chosen.y):
            if index is not None:
                positions[index] = parse_numbers(cells[index], mark).real
                readable &= ~self._garbled(cells, index, positions[index])
        wanted = np.ones(len(readable), np.bool_)
        for index, value in chosen.where.items():
            wanted &= _equal(cells[index], value, mark)
        return Rows(t, positions[chosen.x], positions.get(chosen.y), readable, wanted)

    def _garbled(self, cells: Cells, index: int, values: NDArray[np.float64]) -> Mask:
        """Which cells of a column are neither a number nor a way of writing none."""
        garbled = np.isnan(values)
        if not garbled.any():
            return garbled
        suspects = cells[index].filter(pa.array(garbled)).dictionary_encode()
        words = suspects.dictionary.to_pylist()
        is_garbled = np.array([word.strip(' \t"').lower() not in _NO_VALUE for word in words])
        if is_garbled.any():
            name, word = self._layout.columns[index].name, words[is_garbled.argmax()]
            self._note(f"{word[:60]!r} in column {name!r} is not a number")
        garbled[garbled.copy()] = is_garbled[suspects.indices.to_numpy()]
        return garbled

    def _note(self, fault: str) -> None:
        self._first_fault = self._first_fault or fault

    def _find_decimal_mark(self, cells: Cells) -> str | None:
        """The mark that the numbers show, or None while they read the same with either."""
        column = pa.concat_arrays(list(cells.values()))
        with_point, with_comma = (parse_numbers(column, mark).real for mark in ".,")
        needs_point = ~np.isnan(with_point) & np.isnan(with_comma)
        needs_comma = ~np.isnan(with_comma) & np.isnan(with_point)
        fix = 'set input.decimal to "point" or "comma"'
        if needs_point.any() and needs_comma.any():
            point, comma = (column[found.argmax()].as_py() for found in (needs_point, needs_comma))
            raise PhotonlockError(f"{self._path} has both {point!r} and {comma!r}: {fix}")
        if needs_point.any() or needs_comma.any():
            return "." if needs_point.any() else ","
        either = (with_point != with_comma) & ~np.isnan(with_point)
        if not either.any():
            return None
        # Points group thousands only where spreadsheets separate with semicolons.
        words = column.filter(pa.array(either)).to_pylist()
        doubtful = [word for word in words if "," in word or self._layout.separator == ";"]
        if not doubtful:
            return "."
        raise PhotonlockError(
            f"{self._path}: the mark in {doubtful[0]!r} may be decimal or group thousands: {fix}"
        )


def _equal(cells: pa.StringArray, wanted: int | float | str, mark: str) -> Mask:
    if isinstance(wanted, str):
        coded = cells.dictionary_encode()
        matches = [word.strip(' \t"') == wanted for word in coded.dictionary.to_pylist()]
        return np.array(matches, np.bool_)[coded.indices.to_numpy()]
    numbers = parse_numbers(cells, mark)
    if 2**53 <= abs(wanted) < MAX_TIME:
        return numbers.scaled == wanted
    return numbers.real == wanted
