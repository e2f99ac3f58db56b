"""C99: a header and a source file."""

from collections.abc import Mapping
from typing import Any

from filtersmith.kernel.expressions import Role
from filtersmith.kernel.statements import Kernel, Section, Status, walk
from filtersmith.targets.c.printer import CPrinter
from filtersmith.targets.names import identifiers
from filtersmith.targets.rendering import render


def emit(kernel: Kernel, manifest: Mapping[str, Any]) -> dict[str, str]:
    """The files' texts, by name."""
    prefix = manifest["prefix"]
    tunable = [each for each in manifest["parameters"] if each["tunable"]]
    groups = {
        "SENSOR": manifest["sensors"],
        "INPUT": [each["name"] for each in manifest["inputs"]],
        "ESTIMATE": manifest["outputs"],
        "PARAMETER": [each["name"] for each in tunable],
    }
    context = {
        "manifest": manifest,
        "kernel": kernel,
        "c": CPrinter(prefix, kernel.precision.name == "single"),
        "name": prefix,
        "NAME": prefix.upper(),
        "Status": Status,
        "tunable": tunable,
        "indices": {
            kind: list(zip(identifiers(members), members, strict=True))
            for kind, members in groups.items()
        },
        "state": sorted(kernel.variables(Role.STATE), key=lambda variable: variable.integer),
        "scratch": [variable for variable in kernel.variables(Role.WORK) if variable.shape],
        "tables": kernel.variables(Role.TABLE),
        "sections": [each for each in walk(kernel.step) if isinstance(each, Section)],
    }
    return {
        manifest["files"]["header"]: render("c/filter.h.jinja", **context),
        manifest["files"]["source"]: render("c/filter.c.jinja", **context),
    }
