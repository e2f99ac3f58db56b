"""Declares the states of a transfer function, or of another library's system."""

import math
from typing import TYPE_CHECKING, Any

import sympy

from filtersmith.model import operators
from filtersmith.model.values import as_matrix, as_vector, exact, is_scalar, mistake

if TYPE_CHECKING:
    from filtersmith.model.model import Model

MAX_ORDER = 50


def realise(
    model: "Model",
    name: str,
    input: Any,
    numerator: Any,
    denominator: Any,
    continuous: bool,
    initial: Any,
    variance: Any,
) -> Any:
    """The work of `Model.transfer`."""
    if denominator is None:
        A, B, C, D, continuous = _of_system(model, name, numerator, continuous)
    else:
        A, B, C, D = _of_coefficients(name, numerator, denominator)
    u = sympy.Matrix(as_vector(input, f"the input of {name}"))
    if len(u) != D.cols:
        raise mistake(f"The input of {name} has {len(u)} rows, but {name} takes {D.cols}.")
    output = D * u
    if A.rows:
        x = model.state(name, A.rows, initial, variance)
        model.equation(operators.rate(x) if continuous else operators.next(x), A * x + B * u)
        output += C * x
    return output[0] if len(output) == 1 else sympy.ImmutableMatrix(output)


def _of_coefficients(name: str, numerator: Any, denominator: Any) -> tuple[sympy.Matrix, ...]:
    """The observer form: x_i⁺ = x_(i+1) − a_i x_0 + (b_i − a_i d) u,  y = x_0 + d u."""
    b = _polynomial(numerator, f"the numerator of {name}")
    a = _polynomial(denominator, f"the denominator of {name}")
    if not a:
        raise mistake(f"The denominator of {name} is zero.\nGive it a coefficient that is not.")
    if len(b) > len(a):
        raise mistake(
            f"The numerator of {name} has degree {len(b) - 1}, above the denominator's "
            f"{len(a) - 1}, so its output would run ahead of its input.\nAdd a fast pole."
        )
    if (n := len(a) - 1) > MAX_ORDER:
        raise mistake(
            f"{name} has order {n}, past the limit of {MAX_ORDER}.\n"
            "Declare its factors one after another, or use fs.delay for a delay."
        )
    d, *b = (each / a[0] for each in [0] * (len(a) - len(b)) + b)
    a = [each / a[0] for each in a[1:]]
    return (
        sympy.Matrix(n, n, lambda i, j: int(j == i + 1) - (0 if j else a[i])),
        sympy.Matrix(n, 1, lambda i, _: b[i] - a[i] * d),
        sympy.eye(1, n),
        sympy.Matrix([d]),
    )


def _polynomial(value: Any, what: str) -> list[sympy.Expr]:
    coefficients = [exact(each) for each in as_vector(value, what)]
    while coefficients and coefficients[0].is_zero:
        del coefficients[0]
    return coefficients


def _of_system(model: "Model", name: str, system: Any, continuous: bool) -> tuple[Any, ...]:
    if not (is_scalar(system) and hasattr(system, "to_ss")):
        raise mistake(
            f"{name} has no denominator.\nGive two lists of coefficients, or one linear system "
            "of python-control or scipy.signal."
        )
    try:
        realised = system.to_ss()
    except (ValueError, NotImplementedError, ImportError) as error:
        raise mistake(
            f"{name} has no state-space form: {error}\nPass a proper system in state-space form."
        ) from None
    period = realised.dt
    if period and period is not True and not math.isclose(period, model.dt):
        raise mistake(
            f"{name} is sampled at {period:g}, but the model's dt is {float(model.dt):g}.\n"
            "Resample it, or pass the continuous system."
        )
    parts = (
        as_matrix(part, name) if part.size else sympy.zeros(*part.shape)
        for part in (realised.A, realised.B, realised.C, realised.D)
    )
    return (*parts, continuous and not period)
