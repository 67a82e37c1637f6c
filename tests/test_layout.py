"""The rules of the package's layout."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fechaos as fc

ROOT = Path(fc.__file__).parent
# A package imports only from those before it.
PACKAGES = [
    "support",
    "linalg",
    "noise",
    "chaos",
    "mesh",
    "io",
    "fem",
    "stepping",
    "discrete",
    "probes",
    "results",
    "estimates",
    "solvers",
]
SUB_PACKAGES = {
    "fem": ["integration", "data", "histories", "forms", "random_fields"],
    "results": ["frames", "sampling", "spectra", "models", "statistics", "output", "storage"],
}
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imports(tree):
    """The modules that are imported anywhere: inside functions, and only for types, too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def package_of(module):
    return f"{module}..".split(".")[1]


def test_packages_import_only_from_those_before():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(PACKAGES)
    for module, tree in MODULES.items():
        if package_of(module) in PACKAGES:
            allowed = PACKAGES[: PACKAGES.index(package_of(module)) + 1]
            assert {package_of(name) for name in imports(tree) if name in MODULES} <= set(allowed), module


@pytest.mark.parametrize("package", SUB_PACKAGES)
def test_sub_packages_import_only_from_those_before(package):
    order = [f"fechaos.{package}.{name}." for name in SUB_PACKAGES[package]]
    assert {path.parent.name for path in ROOT.glob(f"{package}/*/__init__.py")} == set(SUB_PACKAGES[package])
    for position, prefix in enumerate(order):
        for module in (module for module in MODULES if module.startswith(prefix)):
            assert not [name for name in imports(MODULES[module]) if name.startswith(tuple(order[position + 1 :]))]


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(tree)) & set(MODULES) for module, tree in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)  # a circle raises CycleError


def test_no_module_reads_the_private_parts_of_another():
    """Three modules read those of other libraries: scikit-fem, executors, and `sys`."""

    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    def is_self(node):
        return (isinstance(node, ast.Name) and node.id in ("self", "cls")) or isinstance(node, ast.Call)

    owners, readers = {}, []
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                owners.setdefault(node.name, set()).add(module)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                owners.setdefault(node.target.id, set()).add(module)
            elif isinstance(node, ast.Attribute) and is_self(node.value):
                owners.setdefault(node.attr, set()).add(module)
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                readers.append((module, node.attr))
            elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
                assert not [alias.name for alias in node.names if is_private(alias.name)], module
    foreign = {module for module, name in readers if module not in owners.get(name, ())}
    assert foreign <= {"fechaos.mesh.skfem_internals", "fechaos.stepping.workers", "fechaos.support.errors"}


def test_the_steppers_never_see_a_mesh():
    for module, tree in MODULES.items():
        if package_of(module) in ("linalg", "noise", "chaos", "stepping"):
            seen = [name for name in imports(tree) if name.startswith(("skfem", "fechaos.mesh", "fechaos.fem"))]
            assert not seen, module


@cache
def calls():
    return {
        (getattr(node.func, "id", getattr(node.func, "attr", None)), module.removeprefix("fechaos."))
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
    }


def callers_of(name):
    return {module for called, module in calls() if called == name}


@pytest.mark.parametrize(
    ("mechanism", "makers"),
    [
        ("Sampler", {"results.models.source"}),
        ("choose", {"probes.split"}),
        ("Stepper", {"discrete.coefficients", "discrete.mean", "solvers.marching.moments", "stepping.windows.paths"}),
    ],
)
def test_each_mechanism_is_made_in_its_known_places(mechanism, makers):
    assert callers_of(mechanism) == makers


def test_all_that_steps_in_time_takes_its_lu_from_the_one_cache():
    assert not [module for module in callers_of("BlockLU") | callers_of("splu") if module.startswith("stepping")]
    assert {module for module in callers_of("FactorCache") if "noise_fields" in module} == set()
    assert callers_of("BlockLU")


def test_the_manual_names_only_files_that_exist():
    manual = (ROOT.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`(\w+/[\w/.]*)`", manual)
    assert len(paths) > 50
    assert [path for path in paths if not (any(ROOT.glob(f"**/{path}")) or (ROOT.parent / path).exists())] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in fc.__all__ if f"`fc.{name}" not in reference] == []
