"""Reads columns of numbers from a delimited text file, a piece at a time."""

import codecs
import csv
import difflib
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from filtersmith.data.writer import as_text
from filtersmith.errors import DataError, FiltersmithWarning, counted, listing
from filtersmith.system.arrays import Array
from filtersmith.system.display import printable

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_LOGGER_CODES = (-999, -999.9, -6999, -7999, -9999, -9999.9, -99999)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CELLS_PER_PIECE = 200_000


@contextmanager
def open_table(path: Path, missing: Sequence[str] = ()) -> Iterator["Table"]:
    """`missing` lists further texts or numbers that mark a missing value."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        start = file.peek(4)
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
        # Bytes of another code page may stand in columns that are never read.
        with io.TextIOWrapper(file, encoding, errors="replace", newline="") as text:
            yield Table(path, file, text, missing)


class Table:
    """An open file whose first line names its columns."""

    def __init__(
        self, path: Path, raw: BinaryIO, text: Iterator[str], missing: Sequence[str]
    ) -> None:
        self._path, self._raw = path, raw
        self._size = path.stat().st_size if raw.seekable() else 0
        self._missing = _MISSING | {code.strip().lower() for code in missing}
        self._codes = [code for code in map(_number, missing) if code is not None]
        self._warned: set[int] = set()

        head = list(islice(text, 20))
        if any("\0" in line for line in head):
            raise DataError(f"{path} is not a text file. Save it as CSV, in UTF-8.")
        self._reader = csv.reader(
            chain(head, text), delimiter=_delimiter(head), skipinitialspace=True, strict=True
        )
        self._rows = self._parse()
        self.header = next((row for row in self._rows if any(map(str.strip, row))), [])
        if not self.header:
            raise DataError(f"{path} is empty. It needs a line of column names, then the rows.")

    @property
    def fraction_read(self) -> float | None:
        return self._raw.tell() / self._size if self._size else None

    def find(self, name: str) -> int | None:
        """The position of the column of that name."""
        for spelling in (lambda text: text, str.strip):
            wanted = {spelling(name), spelling(as_text(name))}
            found = [i for i, header in enumerate(self.header) if spelling(header) in wanted]
            if len(found) > 1:
                raise DataError(f"{self._path} has {len(found)} columns named {name}. Rename one.")
            if found:
                return found[0]
        return None

    def absent(self, header: str, name: str) -> DataError:
        """The error for a file with no column `header`, which was wanted for the signal `name`."""
        known = {each.lower(): each for each in self.header}
        close = difflib.get_close_matches(header.lower(), known, n=1)
        example = printable(known[close[0]]) if close else "HEADER"
        return DataError(
            f"{self._path} has no column {header}. Its first line names "
            f"{listing((f'{printable(each):.60}' for each in self.header), 20)}.\n"
            f'Say which one holds {name} with --column "{name}={example}".'
        )

    def pieces(self, columns: Sequence[int], width: int) -> Iterator[tuple[Array, list[int]]]:
        """Arrays of those columns, each with the line of every row. `width` sizes the pieces."""
        records = self._records()
        while piece := list(islice(records, max(1, _CELLS_PER_PIECE // width))):
            lines = [line for line, _ in piece]
            values = [self._column([row[i] for _, row in piece], i, lines) for i in columns]
            yield np.array(values).T, lines

    def complaint(self, line: int, text: str) -> str:
        return f"{self._path}, line {line}: {text}"

    def _parse(self) -> Iterator[list[str]]:
        try:
            yield from self._reader
        except (csv.Error, OSError, UnicodeError) as error:
            message = f"{error}.\nLook for a stray quote, or save the file again as CSV."
            raise DataError(self.complaint(self._reader.line_num, message)) from None

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        width, blanks = len(self.header), []
        named = max(i for i, name in enumerate(self.header) if name.strip()) + 1
        for row in self._rows:
            line = self._reader.line_num
            if not row or (len(row) < width and not "".join(row).strip()):
                # With one column, a blank line before more data is a missing value.
                blanks += [(line, [""])] if width == 1 else []
                continue
            if len(row) < named or any(map(str.strip, row[width:])):
                raise DataError(
                    self.complaint(
                        line,
                        f"there are {counted(len(row), 'cell')}, but the header has {width}.\n"
                        "Give every row a cell for each column, empty where a value is missing, "
                        "and write decimals with a point.",
                    )
                )
            if blanks:
                yield from blanks
                blanks = []
            yield line, row + [""] * (width - len(row))

    def _column(self, cells: list[str], column: int, lines: list[int]) -> Array:
        name = self.header[column]
        numbers = [_number(cell) for cell in cells]
        for i in (i for i, number in enumerate(numbers) if number is None):
            if cells[i].strip().lower() not in self._missing:
                problem = (
                    f"{name} is {cells[i]!r:.60}, which is not a finite number.\nWrite numbers "
                    "with a decimal point and no unit. If this marks a gap, name it with --missing."
                )
                raise DataError(self.complaint(lines[i], problem))
        values = np.array(numbers, dtype=float)
        values[np.isin(values, self._codes)] = np.nan
        suspects = np.flatnonzero(np.isin(values, _LOGGER_CODES))
        if len(suspects) and column not in self._warned:
            self._warned.add(column)
            code = f"{values[suspects[0]]:g}"
            doubt = (
                f"{name} is {code}, which loggers write for a missing value. It was read as a "
                f"number; pass --missing={code} if it is a gap."
            )
            warnings.warn(
                self.complaint(lines[suspects[0]], doubt), FiltersmithWarning, stacklevel=2
            )
        return values


def _number(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in text else None


def _delimiter(lines: list[str]) -> str:
    """The separator that splits the first line with text in it into the most cells."""

    def cells(delimiter: str) -> int:
        try:
            return len(next(filter(None, csv.reader(lines, delimiter=delimiter)), []))
        except csv.Error:
            return 0

    return max(",;\t|", key=cells)
