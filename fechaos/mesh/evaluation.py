"""Values of finite element fields at places given by a cell and reference coordinates."""

import copy

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.mesh import skfem_internals
from fechaos.mesh.elements import leaf_elements
from fechaos.support.types import Array

_VALUE_ROUNDING = 1e-14  # of a shape function's value, which is at most about 1


def cell_geometry(shape: skfem.Element, nodes: Array, local: Array) -> tuple[Array, Array]:
    """Positions (dim, cells) and Jacobians (cells, dim, dim) of cells with `nodes` (dim, nodes, cells) at `local`."""
    dim, count, cells = nodes.shape
    position, jacobian = np.zeros((dim, cells)), np.zeros((dim, dim, cells))
    for node in range(count):
        value, gradient = shape.lbasis(local, node)
        position += nodes[:, node] * value
        jacobian += nodes[:, node, None] * gradient
    return position, jacobian.transpose(2, 0, 1)


def evaluation_matrix(basis: skfem.CellBasis, cells: Array, local: Array) -> tuple[sp.csr_array, int]:
    """The matrix from degrees of freedom to values, one component after another, and the number of components."""
    element = _without_cache(basis.elem)
    mapping = skfem_internals.with_own_cache(basis.mapping)
    rows, columns, entries = [], [], []
    for number, dofs in enumerate(basis.dofs.element_dofs):
        parts = element.gbasis(mapping, local[:, :, None], number, tind=cells)
        values = np.vstack([np.asarray(part).reshape(-1, len(cells)) for part in parts])
        if _is_scale_free(element):
            values = np.where(np.abs(values) < _VALUE_ROUNDING, 0.0, values)  # so that a node sees its own value only
        row = np.flatnonzero(values)
        rows.append(row)
        columns.append(dofs[cells[row % len(cells)]])
        entries.append(values.ravel()[row])
    places = (np.concatenate(rows), np.concatenate(columns))
    return sp.csr_array((np.concatenate(entries), places), shape=(values.size, basis.N)), len(values)


def _is_scale_free(element: skfem.Element) -> bool:
    return all(isinstance(leaf, skfem.ElementH1) for leaf in leaf_elements(element))


def _without_cache(element: skfem.Element) -> skfem.Element:
    """The element, or a blank copy if it remembers values."""
    if not any(isinstance(leaf, skfem.ElementLinePp) for leaf in leaf_elements(element)):
        return element
    element = copy.deepcopy(element)
    for leaf in leaf_elements(element):
        skfem_internals.forget_last_values(leaf)
    return element
