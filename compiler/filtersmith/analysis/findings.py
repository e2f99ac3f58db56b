"""What an analysis found, as plain values."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
import sympy

from filtersmith.analysis import layout
from filtersmith.system.arrays import Array

FORMAT = 1


@dataclass(frozen=True)
class Markov:
    """M_j = C Aʲ H with its rank, and the ranks of S_j = [M_j … M_0 F] and the Toeplitz T_j."""

    matrix: Array
    rank: int
    row_rank: int | None
    toeplitz_rank: int


@dataclass(frozen=True)
class Continuous:
    """The numbers of a continuous model before it is sampled.

    `derivatives` is how often the readings must be differentiated to give every input.
    """

    poles: tuple[complex, ...]
    zeros: tuple[complex, ...]
    derivatives: int | None


@dataclass(frozen=True)
class Noise:
    """What the exact inverse makes of noise, for each unknown input by name.

    `gain` is the deviation of the estimate when each sensor has a noise of unit variance, and
    there is no other. `deviation` is that under the noises which the model declares.
    """

    gain: dict[str, float]
    deviation: dict[str, float]


@dataclass(frozen=True)
class Symbolic:
    """The results in the parameters, as sympy objects. One that was not reached is None.

    They hold wherever no expression of `degenerate_when` vanishes. For a continuous model they
    are those of the model before it is sampled. `zeros` holds those that have a closed form.
    """

    variable: sympy.Symbol
    zero_polynomial: sympy.Expr | None = None
    zeros: tuple[sympy.Expr, ...] | None = None
    degenerate_when: tuple[sympy.Expr, ...] | None = None
    convergent_when: sympy.Basic | None = None
    filter_delays: tuple[int, ...] | None = None
    invertibility_delay: int | None = None
    markov: tuple[sympy.ImmutableMatrix, ...] | None = None
    pole_polynomial: sympy.Expr | None = None
    unobservable_when: tuple[sympy.Expr, ...] | None = None


@dataclass(frozen=True, repr=False)
class Findings:
    """What a model's sensors can tell, from row to row, about the path from `inputs` to them.

    The inputs are the unknown ones, or with none the known ones. Poles and zeros are complex
    numbers, repeated by multiplicity. A delay counts rows, and is that of the state: the inputs
    follow `input_lag` rows late. What does not exist, or was not worked out, is None.
    `tolerance` is None when every rank is exact.

    `sentences` say the verdict, `warnings` what to beware of, and `notes` what was assumed or left
    out. It prints as a report, shows as one in a notebook, and `to_dict` gives it for JSON.
    """

    name: str
    states: int
    inputs: tuple[str, ...]
    inputs_are_unknown: bool
    sensors: tuple[str, ...]
    parameters: dict[str, float]
    poles: tuple[complex, ...]
    spectral_radius: float
    symbolic: Symbolic
    zeros: tuple[complex, ...] | None = None
    rank: int | None = None
    filter_delays: tuple[int, ...] = ()
    invertibility_delay: int | None = None
    input_lag: int | None = None
    convergent: bool | None = None
    observable: bool | None = None
    detectable: bool | None = None
    unobservable_states: tuple[str, ...] = ()
    undetectable_states: tuple[str, ...] = ()
    feedthrough: Array | None = field(default=None, compare=False)
    markov: tuple[Markov, ...] = field(default=(), compare=False)
    continuous: Continuous | None = None
    noise: Noise | None = None
    tolerance: float | None = None
    sentences: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Every field for JSON: a complex number as [re, im], and an expression as sympy text."""
        return {"format": FORMAT} | plain_data(self)

    def __str__(self) -> str:
        return layout.text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return layout.html(self)


def plain_data(value: Any) -> Any:
    if is_dataclass(value):
        return {each.name: plain_data(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, np.ndarray | sympy.MatrixBase):
        return plain_data(value.tolist())
    if isinstance(value, dict):
        return {key: plain_data(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(each) for each in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return layout.source(value) if isinstance(value, sympy.Basic) else value
