"""What a filter returns, by position and by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from filtersmith_runtime.engine import Array


def _column(names: Sequence[str], estimates: Array, std: Array, key: str) -> Any:
    if key in names:
        return estimates[..., names.index(key)][()]
    if isinstance(key, str) and key.endswith("_std") and key[:-4] in names:
        return std[..., names.index(key[:-4])][()]
    raise KeyError(f"There is no output {key!r}. There are {list(names)}, and each with '_std'.")


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The estimates for many rows. `result["x"]` and `result["x_std"]` give one column.

    `estimates` and `std` have the shape (steps, outputs), or (series, steps, outputs), and then
    `log_likelihood` has one value for each series. `innovations`, if asked for, are shaped as y:
    each is a reading less its prediction from all earlier ones, in standard deviations, or NaN.
    `rejected` counts the readings that a gate left out.
    """

    names: tuple[str, ...]
    estimates: Array
    std: Array
    log_likelihood: Any
    innovations: Array | None = None
    rejected: int = 0

    def __getitem__(self, name: str) -> Array:
        return np.asarray(_column(self.names, self.estimates, self.std, name))

    def keys(self) -> list[str]:
        """The columns' names, so that `dict(result)` makes a table."""
        return [key for name in self.names for key in (name, f"{name}_std")]

    def __contains__(self, name: str) -> bool:
        return name in self.keys()

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.estimates.shape[:-1]))
        return f"<Result: {size} rows of {', '.join(self.names):.200}>"


class Estimate(np.ndarray[Any, Any]):
    """The estimates for one row: an array that also answers to `["x"]` and `["x_std"]`."""

    __slots__ = ("_names", "_std")
    _names: tuple[str, ...]
    _std: bytes

    def __getitem__(self, key: Any) -> Any:
        values = self.view(np.ndarray)
        if not isinstance(key, str):
            return values[key]
        std = np.frombuffer(getattr(self, "_std", b""), self.dtype)
        return _column(getattr(self, "_names", ()), values, std, key)

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from estimates is a plain array."""
        return array.view(np.ndarray)[()]
