"""Checks the declaration of an axis."""

import numbers
from typing import Any

from filtersmith.model.values import mistake

SCHEMES = ("staggered", "centered")
MIN_CELLS = 3


def checked_cells(name: str, cells: Any, scheme: Any) -> int:
    if scheme not in SCHEMES:
        raise mistake(f'The scheme of {name} is {scheme!r}. Use "staggered" or "centered".')
    if isinstance(cells, bool) or not isinstance(cells, numbers.Integral) or cells < MIN_CELLS:
        raise mistake(f"{name} has {cells!r} cells.\nGive a whole number, {MIN_CELLS} or more.")
    return int(cells)
