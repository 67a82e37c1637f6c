"""The rules of the package's layout."""

import ast
from pathlib import Path

import fechaos as fc

ROOT = Path(fc.__file__).parent
SHARED = {"errors", "checks", "resources"}
MAY_IMPORT = {
    "io": set(),
    "noise": set(),
    "linalg": set(),
    "fem": {"noise", "linalg"},
    "chaos": {"linalg"},
    "results": {"io", "fem", "chaos"},
    "solvers": {"io", "noise", "linalg", "fem", "chaos", "results"},
}


def imports(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_packages_import_only_from_those_below():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)
    for package, allowed in MAY_IMPORT.items():
        used = {f"{name}.".split(".")[1] for name in imports(package) if name.split(".")[0] == "fechaos"}
        assert used - SHARED - {package} <= allowed, package


def test_the_stepper_never_sees_a_mesh():
    assert not [name for package in ("chaos", "linalg") for name in imports(package) if name.startswith("skfem")]


def test_there_is_one_stepper():
    feeding = [path.name for path in ROOT.rglob("*.py") if "add_columns(" in path.read_text(encoding="utf-8")]
    assert sorted(feeding) == ["kernels.py", "stepper.py"]


def test_the_reference_lists_every_public_name():
    reference = (ROOT.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in fc.__all__ if f"`fc.{name}" not in reference] == []
