"""Imports go one way only: in Python and Cython, inside functions, and for type checking alike."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src" / "blockpivot"
# Each folder's parts from the lowest layer up. A part may import only those before it, and parts
# that share a tuple may not import each other. docs/architecture.md shows the same tree.
LAYERS = {
    "": [
        ("_version", "_moved"),
        "models",
        ("solvers", "_snapshots"),
        ("_api", "_nonlinear", "_paths", "_solver", "_structures"),
        ("_batches", "bridges"),
    ],
    "solvers": [
        "linalg",
        "core",
        "reductions",
        "engines",
        ("textbook", "driver"),
        ("cones", "nonlinear", "parametric"),
        ("bilevel", "structures"),
        "registry",
        "dispatch",
    ],
    "solvers.engines": ["lp", "lcp", ("least_squares", "qp", "matrix_free"), "nonmonotone"],
    "bridges": ["parametric", ("cvxpy", "pyomo")],
    "bridges.cvxpy": [
        ("evaluation", "identity", "options", "structures"),
        "user_model",
        "compiled",
        "checking",
        ("nlp", "bilevel", "parametric"),
        "solver",
    ],
    "bridges.pyomo": [
        ("errors", "submodel", "options", "frames"),
        "read",
        "answers",
        "routes",
        "pipeline",
        ("interface", "parameters"),
    ],
}
IMPORT = re.compile(
    r"^\s*(?:from (blockpivot[\w.]*) c?import (\([^)]*\)|.*)|c?import (blockpivot[\w.]*))", re.M
)


def module_of(file):
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return ".".join(part for part in parts if part != "__init__")


FILES = [file for kind in ("py", "pyx", "pxd", "pyi") for file in SOURCE.rglob(f"*.{kind}")]
MODULES = {module_of(file) for file in FILES}


def imports_in(text):
    for package, names, plain in IMPORT.findall(text):
        base = (package or plain).removeprefix("blockpivot").removeprefix(".")
        for name in re.findall(r"\w+", names) or [""]:
            inner = f"{base}.{name}".strip(".")
            yield inner if inner in MODULES else base


IMPORTS = {module: set() for module in MODULES}
for file in FILES:
    IMPORTS[module_of(file)] |= set(imports_in(file.read_text("utf-8"))) - {module_of(file)}


def part_of(module, folder):
    prefix = f"{folder}." if folder else ""
    return module.removeprefix(prefix).split(".")[0] if module.startswith(prefix) else ""


def upward_imports(imports, folder):
    layers = (layer if isinstance(layer, tuple) else (layer,) for layer in LAYERS[folder])
    rank = {part: number for number, layer in enumerate(layers) for part in layer}
    found = []
    for module, targets in sorted(imports.items()):
        own = part_of(module, folder)
        for target in sorted(targets):
            other = part_of(target, folder)
            if own and other and own != other and rank[other] >= rank[own]:
                found.append(f"{module} imports {target}")
    return found


@pytest.mark.parametrize("folder", LAYERS)
def test_every_part_has_a_layer_and_imports_only_lower_ones(folder):
    listed = {part for layer in LAYERS[folder] for part in re.findall(r"\w+", str(layer))}
    assert {part_of(module, folder) for module in MODULES} - {""} == listed
    assert upward_imports(IMPORTS, folder) == []


def test_no_modules_import_each_other_in_a_circle():
    TopologicalSorter(IMPORTS).prepare()  # raises a CycleError that names the circle
    assert IMPORTS["solvers.driver.auto"]


def test_an_upward_import_inside_a_function_is_found():
    targets = set(imports_in("def solve():\n    from blockpivot.solvers.driver import auto\n"))
    assert upward_imports({"solvers.core.context": targets}, "solvers") == [
        "solvers.core.context imports solvers.driver.auto"
    ]


@pytest.mark.parametrize("framework", ["cvxpy", "pyomo"])
def test_only_its_own_bridge_imports_a_framework(framework):
    pattern = re.compile(rf"^\s*(from|import) {framework}\b", re.M)
    users = {module_of(file) for file in FILES if pattern.search(file.read_text("utf-8"))}
    assert users and [each for each in users if part_of(each, "bridges") != framework] == []


def test_no_import_is_relative():
    """The checks above would not see one."""
    assert [
        file for file in FILES if re.search(r"^\s*from \.", file.read_text("utf-8"), re.M)
    ] == []
