"""Checks the caller's data, and lays it out as the generated code expects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from filtersmith_runtime.engine import Array
from filtersmith_runtime.errors import FilterError


def as_reals(values: Any, what: str, dtype: np.dtype[Any]) -> Array:
    """A contiguous, aligned array. Masked entries and None become NaN."""
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(v, str | bytes) for v in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise FilterError(f"{what} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise FilterError(f"{what} must hold real numbers, but its type is {array.dtype}.")
    if array.dtype != dtype:
        with np.errstate(over="ignore"):
            array = array.astype(dtype)
    if hasattr(values, "filled"):
        array = np.where(np.ma.getmaskarray(values), dtype.type("nan"), array)
    return array if array.flags.c_contiguous and array.flags.aligned else array.copy()


def as_rows(values: Any, what: str, names: Sequence[str], dtype: np.dtype[Any]) -> Array:
    """(steps, channels) or (series, steps, channels). A single channel may lack its axis."""
    array = as_reals(values, what, dtype)
    if array.ndim == 1 and len(names) == 1:
        return array[:, None]
    if array.ndim not in (2, 3) or array.shape[-1] != len(names):
        raise FilterError(
            f"{what} has shape {array.shape}, but must have (steps, {len(names)}) or "
            f"(series, steps, {len(names)}).\nIts columns are {list(names)}."
        )
    return array


def fill_row(buffer: Array, values: Any, what: str, names: Sequence[str]) -> None:
    if not (type(values) is np.ndarray and values.dtype == buffer.dtype):
        values = as_reals(values, what, buffer.dtype)
    if values.shape != buffer.shape and not (values.ndim == 0 and len(names) == 1):
        raise FilterError(
            f"{what} has shape {values.shape}, but one row must have {buffer.shape}.\n"
            f"It holds {list(names)}."
        )
    buffer[:] = values
