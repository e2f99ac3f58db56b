import ast
import sys
from pathlib import Path

import filtersmith as fs

ROOT = Path(__file__).parents[1]
ORDER = """
errors progress model system lowering analysis design kernel targets
data plots report fitting tasks cli
"""
STAGES = ORDER.split()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_each_stage_imports_only_those_before_it():
    package = ROOT / "compiler/filtersmith"
    for path in package.glob("*/**/*.py"):
        stage = path.relative_to(package).parts[0]
        allowed = [*STAGES[: STAGES.index(stage) + 1], "__version__"]
        for top, *rest in imports(path):
            if top == "filtersmith" and stage != "cli":
                assert rest and rest[0] in allowed, f"{path} imports {rest}"


def test_the_runtime_imports_only_numpy():
    tops = {name[0] for path in ROOT.glob("runtime/**/*.py") for name in imports(path)}
    assert tops - sys.stdlib_module_names == {"numpy", "filtersmith_runtime"}


def test_every_public_name_is_documented():
    assert not [name for name in fs.__all__ if not getattr(fs, name).__doc__]
