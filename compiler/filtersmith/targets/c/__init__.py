"""C99: a header and a source file for the firmware, and one file for each kernel of the host."""

from collections.abc import Mapping
from typing import Any

from filtersmith.kernel.statements import Kernel, Status
from filtersmith.targets.c.printer import CPrinter
from filtersmith.targets.manifest import tunable
from filtersmith.targets.names import identifiers
from filtersmith.targets.rendering import render


def emit(kernel: Kernel, manifest: Mapping[str, Any]) -> dict[str, str]:
    """The files' texts, by name."""
    context = _context(CPrinter(kernel, manifest["prefix"]), manifest["prefix"], manifest)
    return {
        manifest["files"]["header"]: render("c/filter.h.jinja", **context),
        manifest["files"]["source"]: render("c/filter.c.jinja", **context),
    }


def emit_host(name: str, kernel: Kernel, manifest: Mapping[str, Any]) -> str:
    return render("c/host.c.jinja", **_context(CPrinter(kernel, name), name, manifest))


def _context(c: CPrinter, prefix: str, manifest: Mapping[str, Any]) -> dict[str, Any]:
    groups = {
        "SENSOR": manifest["sensors"],
        "INPUT": [each["name"] for each in manifest["inputs"]],
        "ESTIMATE": manifest["outputs"],
        "PARAMETER": [each["name"] for each in tunable(manifest)],
    }
    return {
        "manifest": manifest,
        "c": c,
        "name": prefix,
        "NAME": prefix.upper(),
        "Status": Status,
        "tunable": tunable(manifest),
        "indices": {
            kind: list(zip(identifiers(members), members, strict=True))
            for kind, members in groups.items()
        },
    }
