"""Prints kernel statements as C99."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, ClassVar

import numpy as np

from filtersmith.kernel.cost import triangle
from filtersmith.kernel.expressions import Axis, Const, Expr, Op, Ref, Role, Variable, call
from filtersmith.kernel.liveness import read_before_written
from filtersmith.kernel.statements import (
    Assign,
    Block,
    Comment,
    If,
    Loop,
    Mirror,
    Reduce,
    Return,
    Section,
    Statement,
    children,
    mentioned,
    operands,
    variables_in,
    walk,
    written,
)
from filtersmith.targets.printer import INDENT, Binding, Printer, Text, as_choice, wrapped

_ARGUMENTS = {"y": "const ", "u": "const ", "estimate": "", "std": ""}


class CPrinter(Printer):
    logic: ClassVar[dict[str, str]] = {"and": "&&", "or": "||"}

    def __init__(self, prefix: str, single: bool) -> None:
        self._prefix, self._suffix = prefix, "f" if single else ""
        self.real = "float" if single else "double"

    def number(self, value: int | float) -> str:
        if isinstance(value, int):
            return str(value)
        if not math.isfinite(value):
            return "NAN" if math.isnan(value) else "INFINITY"
        return f"{np.float32(value)!s}f" if self._suffix else repr(value)

    def literal(self, value: float) -> str:
        return self.expr(Const(float(value)))

    def reference(self, ref: Ref) -> str:
        variable = ref.variable
        place = {
            Role.ARGUMENT: "",
            Role.STATE: "f->",
            Role.WORK: "f->work." if variable.shape else "",
            Role.TABLE: f"{self._prefix}_",
        }[variable.role]
        return place + variable.name + "".join(f"[{self.expr(i)}]" for i in ref.index)

    def function(self, op: Op) -> Text:
        match op.name:
            case "select" | "max" | "min":
                parts = (self.expr(part, Binding.LOGIC) for part in as_choice(op))
                return "{} ? {} : {}".format(*parts), Binding.CHOICE
            case "not":
                return f"!{self.expr(op.args[0], Binding.UNARY)}", Binding.UNARY
            case "given":
                return self.expr(op.args[0]), Binding.ATOM
            case "isnan" | "isinf" | "isfinite":
                return f"{op.name}({self.arguments(op.args)})", Binding.ATOM
        name = "fabs" if op.name == "abs" else op.name
        return f"{name}{self._suffix}({self.arguments(op.args)})", Binding.ATOM

    def declaration(self, variable: Variable, prefixed: bool = False) -> str:
        name = f"{self._prefix}_{variable.name}" if prefixed else variable.name
        sizes = "".join(f"[{size}]" for size in variable.shape)
        return f"{'int' if variable.integer else self.real} {name}{sizes}"

    def fields(self, variables: Sequence[Variable]) -> Iterator[tuple[str, list[tuple[str, str]]]]:
        """For each array of the state: what it is, and its lines with the label of each."""
        by_doc: dict[str, list[Variable]] = {}
        for variable in variables:
            by_doc.setdefault(variable.doc, []).append(variable)
        for doc, members in by_doc.items():
            members.sort(key=_natural)
            if all(len(v.labels) == 1 for v in members):
                yield doc, [(f"{INDENT}{self.declaration(v)};", v.labels[0]) for v in members]
                continue
            lines = []
            for _, row in groupby(members, _row_name):
                first, *rest = row
                lines += wrapped(
                    ", ".join([self.declaration(first), *(v.name for v in rest)]) + ";", 1
                )
            yield doc, [(line, "") for line in lines]

    def table(self, variable: Variable) -> str:
        def row(values: Any) -> str:
            return ", ".join(self.expr(Const(value)) for value in values.tolist())

        assert variable.values is not None
        if variable.values.ndim == 1:
            return "\n".join(wrapped(row(variable.values), 1, hanging=0))
        return "\n".join(line for v in variable.values for line in wrapped(f"{{{row(v)}}},", 1))

    def signature(self, section: Section) -> str:
        """The parameters of a section's function."""
        arrays = [f"{_ARGUMENTS[name]}{self.real} {name}[]" for name in _arguments(section.body)]
        return ", ".join([f"{self._prefix}_filter *f", *arrays])

    def body(self, block: Block, arguments: Sequence[str] = ("f",)) -> str:
        """A function's statements, with the `arguments` that they do not use marked so."""
        used = {"f" if v.role is Role.STATE else v.name for v in mentioned(block)}
        lines = [f"{INDENT}(void){name};" for name in arguments if name not in used]
        return "\n".join([*lines, *self._block(block, 1, frozenset())]).strip("\n")

    def result(self, value: Expr) -> str:
        """The body of a function that only returns `value`."""
        unused = "" if variables_in(value) else f"{INDENT}(void)f;\n"
        return f"{unused}{INDENT}return {self.expr(value)};"

    def _block(self, block: Block, depth: int, declared: frozenset[Variable]) -> list[str]:
        lines: list[str] = []
        for position, statement in enumerate(block):
            kind = ""
            for scalar in _to_declare(block[position:], declared):
                declared |= {scalar}
                writes = sum(scalar in written(each) for each in walk(block[position:]))
                if isinstance(statement, Assign | Reduce) and statement.target == Ref(scalar):
                    fixed = writes == 1 and isinstance(statement, Assign)
                    kind = "const " * fixed + ("int " if scalar.integer else f"{self.real} ")
                else:
                    lines.append(f"{INDENT * depth}{self.declaration(scalar)} = 0;")
            if isinstance(statement, Comment) and lines:
                lines.append("")
            lines += self._statement(statement, depth, declared, kind)
        return lines

    def _statement(
        self, statement: Statement, depth: int, declared: frozenset[Variable], kind: str
    ) -> list[str]:
        pad = INDENT * depth
        match statement:
            case Assign(target, value, over):
                return self._nest(statement, over, depth, self._store(target, value, kind))
            case Reduce(target, value, over, term, along, combine):
                # The last axis stays innermost, so that the compiler can vectorise along it.
                lines = []
                if value != target:
                    lines = self._nest(statement, over, depth, self._store(target, value, kind))
                order = (*over[:-1], along, *over[-1:])
                more = self._store(target, call(combine, target, term))
                return lines + self._nest(statement, order, depth, more)
            case Mirror(matrix):
                size, P = matrix.shape[0], self.reference(Ref(matrix))
                return [
                    f"{pad}for (int i = 1; i < {size}; ++i)",
                    f"{pad}{INDENT}for (int j = 0; j < i; ++j)",
                    f"{pad}{INDENT * 2}{P}[i][j] = {P}[j][i];",
                ]
            case If(condition, body, otherwise):
                lines = wrapped(f"if ({self.expr(condition)}) {{", depth, hanging=2)
                lines += self._block(body, depth + 1, declared)
                if otherwise:
                    lines += [f"{pad}}} else {{", *self._block(otherwise, depth + 1, declared)]
                return [*lines, f"{pad}}}"]
            case Loop(axis, body):
                inner = self._block(body, depth + 1, declared)
                return [f"{pad}{self._for(axis, Const(axis.start))} {{", *inner, f"{pad}}}"]
            case Section(name, _, body):
                return [f"{pad}{self._prefix}_{name}({', '.join(['f', *_arguments(body)])});"]
            case Comment():
                return [f"{pad}/* {self.remark(statement)} */"]
            case Return(status):
                return [f"{pad}return {self._prefix.upper()}_{status.name};"]

    def _store(self, target: Ref, value: Expr, kind: str = "") -> str:
        sign, right = self.assignment(target, value)
        return f"{kind}{self.reference(target)} {sign} {self.expr(right)};"

    def _nest(
        self, statement: Assign | Reduce, axes: Sequence[Axis], depth: int, line: str
    ) -> list[str]:
        row, column = triangle(statement) or (None, None)
        lines = []
        for level, axis in enumerate(axes):
            start: Expr = Const(axis.start)
            if row and axis == column:
                start = row if axis.start <= row.start else call("max", row, start)
            lines.append(INDENT * (depth + level) + self._for(axis, start))
        return lines + wrapped(line, depth + len(axes))

    def _for(self, axis: Axis, start: Expr) -> str:
        return (
            f"for (int {axis.name} = {self.expr(start)}; {axis.name} < {axis.stop}; ++{axis.name})"
        )


def _row_name(variable: Variable) -> str:
    return variable.name if variable.shape else variable.name.rstrip("0123456789")


def _natural(variable: Variable) -> list[tuple[int, str]]:
    return [(len(part), part) for part in variable.name.split("_")]


def _arguments(block: Block) -> list[str]:
    used = {variable.name for variable in mentioned(block) if variable.role is Role.ARGUMENT}
    return [name for name in _ARGUMENTS if name in used]


def _to_declare(block: Block, declared: frozenset[Variable]) -> list[Variable]:
    """The scalars that must be declared before the first statement of what is left of a block.

    One whose value does not outlive a nested block is left for that block to declare.
    """
    first = block[0]
    here = {*written(first), *variables_in(*operands(first))}
    if children(first) and not isinstance(first, Section):
        here.update(read_before_written(block[1:]))
        if isinstance(first, Loop):
            here.update(read_before_written(first.body))
    scalars = (v for v in mentioned((first,)) if v.role is Role.WORK and not v.shape)
    return [scalar for scalar in scalars if scalar in here and scalar not in declared]
