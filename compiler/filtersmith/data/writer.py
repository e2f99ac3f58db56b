"""Writes tables of numbers as CSV."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from filtersmith.data.atomic import replacing
from filtersmith.system.arrays import Array


def as_text(name: str) -> str:
    """A header that no spreadsheet takes for a formula."""
    return (
        f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else name
    )


@contextmanager
def table_writer(path: Path, names: Sequence[str]) -> Iterator[Callable[[Array], None]]:
    """A function that appends rows. Numbers read back exactly, and NaN is an empty cell."""
    with replacing(path) as file:
        header = [as_text(name) for name in names]
        plain = all(name.isidentifier() for name in header)
        csv.writer(
            file, lineterminator="\n", quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
        ).writerow(header)

        def write(rows: Array) -> None:
            cells = rows.astype(str).tolist() if rows.dtype == np.float32 else rows.tolist()
            lines = "".join([",".join(map(str, row)) + "\n" for row in cells])
            file.write(lines.replace("nan", ""))

        yield write
