"""What a certificate has to show, as numbers. `filtersmith.plots` draws it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from filtersmith.system.arrays import Array


@dataclass(frozen=True)
class Chart:
    """Named `curves` over `x`, and named horizontal `levels`."""

    title: str
    x_label: str
    y_label: str
    x: Array
    curves: Mapping[str, Array]
    levels: Mapping[str, float] = field(default_factory=dict)
    logarithmic: bool = False
