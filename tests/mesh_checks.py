"""What the tests of mesh loading share. Measures come from scikit-fem's own quadrature."""

from pathlib import Path

import numpy as np
import pytest
import skfem

from fechaos.mesh.load import load_mesh
from fechaos.support.errors import MeshError

DATA = Path(__file__).parent / "data" / "meshes"


def measure(mesh, cells=None):
    return skfem.CellBasis(mesh, mesh.elem(), elements=cells, intorder=4).dx.sum()


def boundary_measure(mesh, facets=None):
    facets = mesh.boundary_facets() if facets is None else facets
    if mesh.dim() == 1:
        return len(facets)
    points, weights = skfem.quadrature.get_quadrature(mesh.brefdom, 4)
    return (np.abs(mesh.mapping().detDG(points, facets)) @ weights).sum()


def assert_measures(mesh, total, boundaries=None, subdomains=None, rtol=1e-9):
    assert measure(mesh) == pytest.approx(total, rel=rtol, abs=0)
    for name, expected in (boundaries or {}).items():
        assert boundary_measure(mesh, mesh.boundaries[name]) == pytest.approx(expected, rel=rtol, abs=0), name
    for name, expected in (subdomains or {}).items():
        assert measure(mesh, mesh.subdomains[name]) == pytest.approx(expected, rel=rtol, abs=0), name


def refusal(path):
    """The message with which `path` is refused, in lower case and without the path."""
    with pytest.raises(MeshError) as caught:
        load_mesh(path)
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "").lower()


def written(folder, name, text):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
