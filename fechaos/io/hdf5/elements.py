"""Describes scikit-fem's elements in plain values, and rebuilds them."""

from typing import Any

import skfem

from fechaos.support.errors import InputError


def describe_element(element: skfem.Element) -> dict[str, Any]:
    """The class and arguments of `element`, fit for JSON."""
    name = type(element).__name__
    if getattr(skfem.element, name, None) is not type(element):
        raise InputError(
            f"The element {name} is not one of scikit-fem's, so a file could not rebuild it without your code. "
            "Use `export`, or store the arrays that you need with NumPy."
        )
    if isinstance(element, skfem.ElementComposite):
        return {"name": name, "parts": [describe_element(part) for part in element.elems]}
    if isinstance(element, skfem.ElementVector):
        return {"name": name, "parts": [describe_element(element.elem)], "numbers": [int(element.dim)]}
    if isinstance(element, skfem.ElementDG):
        return {"name": name, "parts": [describe_element(element.elem)]}
    if isinstance(element, skfem.ElementLinePp):
        return {"name": name, "numbers": [int(element.p)]}
    return {"name": name}


def build_element(description: dict[str, Any]) -> skfem.Element:
    """The element that `describe_element` described."""
    kind = skfem_class(skfem.element, description["name"], skfem.Element)
    return kind(*map(build_element, description.get("parts", [])), *map(int, description.get("numbers", [])))


def skfem_class(module: Any, name: str, base: type) -> Any:
    """The subclass of `base` that a file names. A file can name nothing else."""
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"scikit-fem {skfem.__version__} has no {base.__name__} named {name!r}")
    return found
