"""Sums the flows in a chain or a network of compartments."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from filtersmith.model.values import as_scalar, as_vector, is_scalar, mistake


def net_flows(
    x: Sequence[sympy.Symbol], exchange: Any, transfer: Any, loss: Any, inflow: Any, capacity: Any
) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """The capacity of each compartment, and all that flows into it."""
    size = len(x)
    losses, inflows = _each(loss, "loss", size, 0), _each(inflow, "inflow", size, 0)
    flows = [[inflows[i], -losses[i] * x[i]] for i in range(size)]
    for what, rates, back in (("exchange", exchange, 1), ("transfer", transfer, 0)):
        for (i, j), rate in _links(rates, what, size).items():
            flows[i].append(rate * (back * x[j] - x[i]))
            flows[j].append(rate * (x[i] - back * x[j]))
    return _each(capacity, "capacity", size, 1), [sympy.Add(*terms) for terms in flows]


def _each(value: Any, what: str, size: int, default: int) -> list[sympy.Expr]:
    if not isinstance(value, Mapping):
        return list(as_vector(value, what, size))
    for i in value:
        _check_index(i, what, size)
    return [as_scalar(value.get(i, default), what) for i in range(size)]


def _links(rates: Any, what: str, size: int) -> dict[tuple[int, int], sympy.Expr]:
    if not isinstance(rates, Mapping):
        return {(i, i + 1): rate for i, rate in enumerate(as_vector(rates, what, size - 1))}
    for link in rates:
        if is_scalar(link) or len(link) != 2 or link[0] == link[1]:
            raise mistake(f"{what} has the key {link!r}. A link is a pair of two compartments.")
        for i in link:
            _check_index(i, what, size)
    return {link: as_scalar(rate, what) for link, rate in rates.items()}


def _check_index(i: Any, what: str, size: int) -> None:
    if not (isinstance(i, numbers.Integral) and 0 <= int(i) < size):
        raise mistake(f"{what} names compartment {i!r}, but they are numbered 0 to {size - 1}.")
