"""Lays findings out for a terminal and for a notebook, from the same sections."""

import keyword
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, TypeAlias

import sympy
from sympy.printing.mathml import mathml
from sympy.printing.str import StrPrinter

from filtersmith.analysis.wording import numbers, rows_late
from filtersmith.errors import counted, listing
from filtersmith.system.display import is_small, printable

if TYPE_CHECKING:
    from filtersmith.analysis.findings import Findings

# A label, and the lines beside it. A line is text or an expression.
Entry: TypeAlias = tuple[str, Sequence[Any]]

_WIDTH, _LABEL = 100, 25
_MAX_LINES = 8
_MAX_CELLS = 16
_MAX_NODES = 400


class _Source(StrPrinter):
    """Text that sympify reads back, given the parameters' names, whatever those are."""

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        ordinary = symbol.name.isidentifier() and not keyword.iskeyword(symbol.name)
        return symbol.name if ordinary else f"Symbol({symbol.name!r})"

    def _print_ImaginaryUnit(self, _: sympy.Expr) -> str:
        return "sqrt(-1)"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"


def source(expr: sympy.Basic) -> str:
    return str(_Source({"full_prec": False}).doprint(expr))


def text(findings: "Findings") -> str:
    parts = [printable(_title(findings)), "\n".join(map(_wrapped, _verdict(findings)))]
    for heading, entries in sections(findings):
        lines = [heading]
        for label, values in entries:
            for i, value in enumerate(values):
                lines.append(_wrapped(as_line(value), f"  {'' if i else label:{_LABEL - 2}}"))
        parts.append("\n".join(lines))
    if findings.notes:
        parts.append("\n".join(_wrapped(f"Note: {note}") for note in findings.notes))
    return "\n\n".join(parts)


def html(findings: "Findings") -> str:
    left = 'style="text-align:left;vertical-align:top"'
    parts = [f"<h4>{escape(_title(findings))}</h4>"]
    parts += [f"<p>{escape(sentence)}</p>" for sentence in _verdict(findings)]
    for heading, entries in sections(findings):
        rows = (
            f"<tr><th {left}>{escape(label)}</th>"
            f"<td {left}>{'<br>'.join(map(_cell, values))}</td></tr>"
            for label, values in entries
        )
        parts.append(f"<h5>{escape(heading)}</h5><table>{''.join(rows)}</table>")
    parts += [f"<p><small>{escape(note)}</small></p>" for note in findings.notes]
    return f"<div>{''.join(parts)}</div>"


def as_line(value: Any) -> str:
    if isinstance(value, sympy.MatrixBase):
        return f"[{'; '.join(', '.join(map(as_line, row)) for row in value.tolist())}]"
    return value if isinstance(value, str) else str(sympy.sstr(value, full_prec=False))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return escape(value)
    if all(symbol.name.isidentifier() for symbol in value.free_symbols):
        return f"<math>{mathml(value, printer='presentation')}</math>"
    return escape(as_line(value))


def _wrapped(words: str, label: str = "") -> str:
    indent = " " * (len(label) + 2)
    return textwrap.fill(
        printable(words),
        _WIDTH,
        initial_indent=label,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _title(f: "Findings") -> str:
    inputs = counted(len(f.inputs), "unknown input" if f.inputs_are_unknown else "input")
    return f"{f.name}: {counted(f.states, 'state')}, {inputs}, {counted(len(f.sensors), 'sensor')}"


def _verdict(f: "Findings") -> list[str]:
    return [*f.sentences, *(f"Warning: {warning}" for warning in f.warnings)]


def sections(f: "Findings") -> Iterator[tuple[str, list[Entry]]]:
    """Each heading, with its entries."""
    yield "From row to row", list(_numeric(f))
    if c := f.continuous:
        order = [] if c.derivatives is None else [("derivatives needed", [str(c.derivatives)])]
        yield (
            "Before sampling",
            [("poles", [numbers(c.poles)]), ("zeros", [numbers(c.zeros)]), *order],
        )
    if entries := [(label, _few(lines)) for label, lines in _symbolic(f) if lines]:
        heading = "In the parameters" if f.parameters else "In symbols"
        yield heading + (", before sampling" if f.continuous else ""), list(entries)


def _numeric(f: "Findings") -> Iterator[Entry]:
    if f.parameters:
        yield "at", [listing(f"{name} = {value:g}" for name, value in f.parameters.items())]
    yield "spectral radius", [f"{f.spectral_radius:.9g}"]
    yield "poles", [numbers(f.poles)]
    if f.zeros is None:
        return
    yield "zeros", [numbers(f.zeros)]
    if f.inputs and f.sensors:
        yield "invertibility delay", [rows_late(f.invertibility_delay)]
        yield "filter delays", [listing(f.filter_delays)]
        if f.feedthrough is not None and f.feedthrough.any():
            yield "feedthrough", [_matrix(f.feedthrough) or "yes"]
        lines = [
            f"M{j}: rank {m.rank}{'' if m.row_rank is None else f', S {m.row_rank}'}, "
            f"T {m.toeplitz_rank}  {_matrix(m.matrix) if m.rank else ''}"
            for j, m in enumerate(f.markov)
        ]
        yield "Markov parameters", _few(lines)
    if f.noise:
        gains = f.noise.gain.items()
        yield (
            "noise gain",
            _few([f"{e}: {g:.3g}, a deviation of {f.noise.deviation[e]:.3g}" for e, g in gains]),
        )
    yield "ranks", ["exact" if f.tolerance is None else f"numerical, to {f.tolerance:g}"]


def _symbolic(f: "Findings") -> Iterator[Entry]:
    s = f.symbolic
    yield "zero polynomial", _present(s.zero_polynomial)
    yield "zeros", s.zeros or ()
    if not f.parameters:
        return
    if s.filter_delays is not None and f.inputs and not f.continuous:
        yield "invertibility delay", [rows_late(s.invertibility_delay)]
    yield "degenerate when", _vanishing(s.degenerate_when)
    words = {sympy.true: "always, within the domains", sympy.false: "never"}
    conditions = [
        words.get(c, c) for each in _present(s.convergent_when) for c in sympy.And.make_args(each)
    ]
    label = "convergent when" if f.inputs_are_unknown else "zeros stable when"
    yield label + (" all" if len(conditions) > 1 else ""), sorted(conditions, key=str)
    for j, matrix in enumerate(s.markov or ()):
        yield f"M{j}", [] if matrix.is_zero_matrix else [matrix]
    yield "pole polynomial", _present(s.pole_polynomial)
    yield "less observable when", _vanishing(s.unobservable_when or None)


def _present(value: Any) -> list[Any]:
    return [] if value is None else [value]


def _vanishing(expressions: Iterable[sympy.Expr] | None) -> list[Any]:
    if expressions is None:
        return []
    return [f"{as_line(each)} = 0" for each in expressions] or ["nowhere that was found"]


def _few(lines: Sequence[Any]) -> list[Any]:
    shown = [
        line if isinstance(line, str) or is_small(line, _MAX_NODES) else "(long: see the JSON)"
        for line in lines[:_MAX_LINES]
    ]
    return shown + [f"and {len(lines) - _MAX_LINES:,} more"] * (len(lines) > _MAX_LINES)


def _matrix(matrix: Any) -> str:
    if matrix.size > _MAX_CELLS:
        return ""
    return f"[{'; '.join(', '.join(f'{value + 0.0:.4g}' for value in row) for row in matrix)}]"
