"""Matrices of numbers, in which an entry may still be an expression in tunable parameters.

Such a matrix is a numpy array: of floats where it can be, and otherwise of objects.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from filtersmith.system.point import Point

Array = NDArray[Any]


def bind(matrix: sympy.MatrixBase, point: Point) -> Array:
    """The matrix with the values of `point` put in."""
    entries = {at: point(entry) for at, entry in matrix.todok().items()}
    numeric = all(entry.is_Number for entry in entries.values())
    result = np.full(matrix.shape, 0.0, dtype=float if numeric else object)
    for at, entry in entries.items():
        result[at] = float(entry) if entry.is_Number else entry
    return result


def is_symbolic(entry: Any) -> bool:
    return isinstance(entry, sympy.Expr) and not entry.is_Number


def tidy(matrix: Array) -> Array:
    """The same matrix, with floats wherever an entry is a number."""
    if matrix.dtype != object:
        return matrix
    if not any(map(is_symbolic, matrix.flat)):
        return matrix.astype(float)
    return np.asarray(np.frompyfunc(lambda v: v if is_symbolic(v) else float(v), 1, 1)(matrix))


def at_point(matrix: Array, point: Point) -> Array:
    """The matrix as floats, with the tunable parameters at `point`."""
    if matrix.dtype != object:
        return matrix
    flat = [point.number(v) if is_symbolic(v) else v for v in matrix.flat]
    return np.array(flat, dtype=float).reshape(matrix.shape)


def pattern(matrix: Array) -> Array:
    """Which entries can be other than zero."""
    return np.asarray(tidy(matrix) != 0, dtype=bool)


def multiply(left: Array, right: Array) -> Array:
    """The matrix product. Symbolic entries cost work only where they meet a non-zero."""
    if left.dtype != object and right.dtype != object:
        return np.asarray(left @ right)
    result = np.full((left.shape[0], right.shape[1]), 0.0, dtype=object)
    in_left, in_right = pattern(left), pattern(right)
    for k in range(left.shape[1]):
        rows, columns = np.flatnonzero(in_left[:, k]), np.flatnonzero(in_right[k])
        result[np.ix_(rows, columns)] += np.outer(left[rows, k], right[k, columns])
    return tidy(result)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer · inner · outer', exactly symmetric."""
    product = multiply(multiply(outer, inner), outer.T)
    return np.where(np.tri(len(product), dtype=bool), product.T, product)


def map_linearly(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Applies a linear `function` of float matrices to a matrix that may be symbolic."""
    if matrix.dtype != object:
        return function(matrix)
    parts: dict[Any, Array] = {1: np.zeros(matrix.shape)}
    for at in zip(*np.nonzero(pattern(matrix)), strict=True):
        for term in sympy.Add.make_args(sympy.sympify(matrix[at])):
            number, factor = term.as_coeff_Mul()
            parts.setdefault(factor, np.zeros(matrix.shape))[at] += float(number)
    return tidy(np.asarray(sum(function(part) * factor for factor, part in parts.items())))


def padded(matrix: Array, rows: int, columns: int = 0) -> Array:
    """A copy of a matrix or a vector, with that many more rows and columns of zeros."""
    shape = np.add(matrix.shape, (rows, columns)[: matrix.ndim])
    result = np.full(shape, 0.0, dtype=matrix.dtype)
    result[tuple(map(slice, matrix.shape))] = matrix
    return result


def block_diagonal(upper: Array, lower: Array) -> Array:
    gap = np.zeros((len(upper), lower.shape[1]))
    return np.block([[upper, gap], [np.zeros((len(lower), upper.shape[1])), lower]])


def blocks(matrix: Array, connection: str = "weak") -> list[Array]:
    """The sets of indices that a square matrix couples, directly or through others."""
    if not len(matrix):
        return []
    count, labels = connected_components(pattern(matrix), connection=connection)
    return [np.flatnonzero(labels == label) for label in range(count)]
