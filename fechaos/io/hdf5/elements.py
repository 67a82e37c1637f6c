"""Describes scikit-fem's elements in plain values, and rebuilds them."""

from dataclasses import astuple, dataclass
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


@dataclass(frozen=True)
class ElementSize:
    """How many degrees of freedom and components an element has."""

    at_vertex: int
    elsewhere: int  # a mesh has at least so many more for each cell
    in_cell: int
    components: int = 1


def element_size(description: dict[str, Any]) -> ElementSize:
    """The size of the element that `build_element` would give, at a cost that does not depend on it."""
    kind = skfem_class(skfem.element, description["name"], skfem.Element)
    parts = [element_size(part) for part in description.get("parts", [])]
    numbers = [int(number) for number in description.get("numbers", [])]
    if min(numbers, default=1) < 1:
        raise ValueError(f"an element has the size {min(numbers)}")
    if issubclass(kind, skfem.ElementComposite):
        return ElementSize(*map(sum, zip(*map(astuple, parts), strict=True)))
    if issubclass(kind, skfem.ElementVector):
        (part,), (count,) = parts, numbers
        return ElementSize(*(count * size for size in astuple(part)))
    if issubclass(kind, skfem.ElementDG):
        (part,) = parts
        return ElementSize(0, part.in_cell, part.in_cell, part.components)
    if issubclass(kind, skfem.ElementLinePp):  # and ElementQuadP, its product with itself
        (degree,), dim = numbers, kind.refdom.dim()
        return ElementSize(1, (degree - 1) ** dim, (degree + 1) ** dim)
    element, cell = kind(), kind.refdom
    on_sides = element.edge_dofs * cell.nedges + element.facet_dofs * cell.nfacets
    return ElementSize(
        element.nodal_dofs,
        element.edge_dofs + element.facet_dofs + element.interior_dofs,
        element.nodal_dofs * cell.nnodes + on_sides + element.interior_dofs,
    )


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
