"""Figures show the right numbers, with no display."""

import io

import numpy as np
import pytest
from bases import LAGRANGE, make_basis, plane
from made_solutions import arbitrary
from matplotlib.figure import Figure

from fechaos.io.paraview.grid import ExportGrid
from fechaos.results.output.plotting import _triangles
from fechaos.support.errors import InputError


def test_a_rod_has_its_mean_in_a_band():
    solution = arbitrary(make_basis("line P2"))
    (ax,) = solution.plot(t=0.25).axes
    x, y = ax.lines[0].get_data()
    assert (np.diff(x) >= 0).all()
    assert y == pytest.approx(solution.at(x).mean(0.25))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(max(y + 2 * solution.at(x).std(0.25)))


def test_a_plate_in_the_users_axes():
    solution, figure = arbitrary(make_basis("triangle")), Figure()
    assert solution.plot("variance", ax=figure.add_subplot()) is figure
    assert np.array_equal(figure.axes[0].collections[0].get_array(), solution.variance())


@pytest.mark.parametrize("name", [name for name in LAGRANGE if not name.startswith("line")])
def test_triangles_cover_the_square_or_the_surface_of_the_cube(name):
    solution = arbitrary(make_basis(name))
    grid = ExportGrid(solution.basis)
    a, b, c = grid.points[_triangles(solution.basis.mesh, grid).T]
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert area == pytest.approx({2: 1, 3: 6}[solution.basis.mesh.dim()])


@pytest.mark.parametrize(("name", "component"), [("composite", 2), ("tetrahedron", 0)])
def test_figures_render(name, component):
    figure = arbitrary(make_basis(name)).plot(component=component)
    figure.savefig(io.BytesIO(), dpi=20)
    assert [ax.get_title() for ax in figure.axes[:2]] == ["mean at t = 1", "std at t = 1"]


def test_any_field_and_bad_requests():
    solution = arbitrary(make_basis("line"))
    x, y = solution.plot(plane(solution.basis.doflocs)).axes[0].lines[0].get_data()
    assert y == pytest.approx(1 + x)
    for options in ({"field": "median"}, {"field": 0.25}, {"component": 1}, {"ax": 3}):
        with pytest.raises(InputError, match=next(iter(options))):
            solution.plot(**options)
