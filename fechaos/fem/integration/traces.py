"""What a Dirichlet condition can prescribe of an element that is not Lagrange's.

That is the trace which the element keeps continuous between cells: the normal component n (n·u) in H(div), the
tangential part u − n (n·u) in H(curl), the values at the vertices for Morley's element, and otherwise the value.
The data are projected on the traces of the basis functions. Fixing those functions' coefficients states the condition,
and no more than it, exactly if on each facet the traces that are not zero are linearly independent.
"""

from functools import cached_property

import numpy as np
import skfem

from fechaos.fem.integration.region import Region, stacked
from fechaos.mesh.elements import leaf_elements
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_NO_TRACE = 1e-8  # of a facet's largest squared trace. Global elements lose many digits to a matrix inverse.
_DEPENDENT = 1e-9  # the least eigenvalue of the Gram matrix of unit traces, where it is zero but for rounding
_ENDS = (np.array([[0.0, 1.0]]), np.array([0.5, 0.5]))  # the trapezoidal rule on an edge


def parts_of(element: skfem.Element) -> list[skfem.Element]:
    """The parts of a composite element, or else the element itself."""
    return list(element.elems) if isinstance(element, skfem.ElementComposite) else [element]


def is_discontinuous(element: skfem.Element) -> bool:
    """Whether cells share none of its degrees of freedom."""
    return not (element.nodal_dofs or element.facet_dofs or element.edge_dofs)


def is_morley(element: skfem.Element) -> bool:
    return all(isinstance(leaf, skfem.ElementTriMorley) for leaf in leaf_elements(element))


def has_partial_trace(element: skfem.Element) -> bool:
    """Whether a Dirichlet condition prescribes less than the whole value along the boundary."""
    partial = skfem.ElementHdiv | skfem.ElementHcurl | skfem.ElementTriMorley
    return any(isinstance(leaf, partial) for leaf in leaf_elements(element))


class Traces(Region):
    """The facets of `boundary`, with each function replaced by its trace."""

    def __init__(self, boundary: Region) -> None:
        basis = boundary.basis
        if is_morley(basis.elem):
            basis = boundary.geometry.on_facets(basis, basis.find, quadrature=_ENDS)
        super().__init__(basis, boundary.pattern)

    @cached_property
    def values(self) -> list[Array]:
        parts = parts_of(self.basis.elem)
        return [
            stacked([self._trace(part, np.asarray(value)) for part, value in zip(parts, function, strict=True)], 2)
            for function in self.basis.basis
        ]

    def _trace(self, part: skfem.Element, value: Array) -> Array:
        leaf = leaf_elements(part)[0]
        if not isinstance(leaf, skfem.ElementHdiv | skfem.ElementHcurl):
            return value
        normals = np.asarray(self.basis.normals)
        normal_part = normals * (normals * value).sum(axis=-3, keepdims=True)
        return normal_part if isinstance(leaf, skfem.ElementHdiv) else value - normal_part

    def dofs(self, squared_norms: Array) -> Array:
        """The degrees of freedom that have a trace. `squared_norms` are those of all functions over the domain."""
        numbers, values = self.basis.element_dofs.T, np.array(self.values)
        gram = np.einsum("icfq,jcfq,fq->fij", values, values, self.basis.dx)
        squares = np.einsum("fii->fi", gram)
        relative = squares / squared_norms[numbers]
        present = relative > _NO_TRACE * relative.max(axis=1, keepdims=True)
        dofs = np.unique(numbers[present])
        name = " × ".join(type(leaf).__name__ for leaf in leaf_elements(self.basis.elem))
        if not np.isin(dofs, self.basis.get_dofs(np.asarray(self.basis.find)).all()).all():
            raise InputError(
                f"dirichlet cannot be imposed on {name}: its values on the boundary depend on degrees of freedom "
                "inside, by design or by rounding on a mesh far from the origin. Use a Lagrange element, or put the "
                "condition into your own operator."
            )
        scale = present / np.sqrt(np.where(present, squares, 1.0))
        unit = gram * scale[:, :, None] * scale[:, None, :] + ~present[:, :, None] * np.eye(len(values))
        if np.linalg.eigvalsh(unit).min() < _DEPENDENT:
            raise InputError(
                f"dirichlet cannot be imposed on {name} here: it would fix the slope across the boundary as well as "
                "the value. Such elements need a boundary along the axes, on a mesh near the origin. Use a Lagrange "
                "element such as ElementTriP3, or robin with a large h."
            )
        return dofs
