"""Periodic meshes, against Fourier modes and the meshes that they are made from."""

import pickle
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem as sk
from scipy.linalg import eigh

import fechaos as fc
from fechaos.mesh.joining import periodic
from fechaos.mesh.periodic_mesh import periods_of

FILES = Path(__file__).parents[1] / "data" / "meshes" / "periodic"
K = 2 * np.pi
INTEGRAL = sk.Functional(lambda w: w.u)
# The linear mesh, its quadratic element, and its quadratic mesh.
KINDS = {
    "line": (sk.MeshLine1, sk.ElementLineP2, None),
    "triangle": (sk.MeshTri1, sk.ElementTriP2, sk.MeshTri2),
    "quad": (sk.MeshQuad1, sk.ElementQuad2, sk.MeshQuad2),
    "tetrahedron": (sk.MeshTet1, sk.ElementTetP2, sk.MeshTet2),
    "hexahedron": (sk.MeshHex1, sk.ElementHex2, sk.MeshHex2),
}


def box(kind, cells, others=None):
    ticks = [np.linspace(0, 1, 1 + count) for count in (cells, others or cells, others or cells)]
    return kind.init_tensor(*ticks[: kind.elem.refdom.dim()])


def shuffled(mesh):
    order = np.random.default_rng(1).permutation(mesh.nvertices)
    return type(mesh)(np.ascontiguousarray(mesh.p[:, order]), np.argsort(order)[mesh.t])


def named(mesh):
    sides = {"left": lambda x: x[0] == 0, "bottom": lambda x: x[-1] == 0, "top": lambda x: x[-1] == 1}
    return mesh.with_boundaries(sides | {"all": mesh.boundary_facets()}).with_subdomains({"west": lambda x: x[0] < 0.5})


def eigenvalues(domain):
    triple = fc.Problem(domain).triple
    return eigh(triple.stiffness.toarray(), triple.mass.toarray(), eigvals_only=True)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", KINDS)
def test_the_slowest_wave_converges_at_the_rate_of_the_element(name, degree):
    kind, quadratic, _ = KINDS[name]
    dim, errors = kind.elem.refdom.dim(), []
    for cells in (6, 12):
        plain = shuffled(box(kind, cells, 3 if dim > 1 else None).scaled([1.0, 1 / cells, 1 / cells][:dim]))
        mesh = periodic(plain, range(dim))
        values = eigenvalues(mesh if degree == 1 else sk.Basis(mesh, quadratic()))
        assert len(values) == degree**dim * cells * 3 ** (dim - 1)
        assert abs(values[0]) < 1e-8
        errors.append(values[1:3] / K**2 - 1)
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 2 * degree, atol=0.15)


def test_cubic_triangles_are_continuous_across_the_seam():
    mesh = periodic(shuffled(box(sk.MeshTri, 4)), "xy")
    np.testing.assert_allclose(eigenvalues(sk.Basis(mesh, sk.ElementTriP3()))[1:5], K**2, rtol=1e-3)


@pytest.mark.parametrize("form", ["linear", "quadratic element", "quadratic mesh", "far away", "named afterwards"])
@pytest.mark.parametrize("name", list(KINDS)[1:])
def test_conditions_on_the_other_sides(name, form):
    """u = 1 + 2 z is steady under each pair of conditions."""
    kind, element, quadratic = KINDS[name]
    plain = shuffled(box(kind, 3))
    dim = plain.dim()
    plain = quadratic.from_mesh(plain) if form == "quadratic mesh" else plain
    if form == "named afterwards":
        mesh = named(periodic(plain, range(dim - 1)))
    else:
        shift = np.eye(dim)[0] * 5e5 * (form == "far away")
        mesh = periodic(named(plain).translated(shift), range(dim - 1))
        assert sorted(mesh.boundaries) == ["all", "bottom", "top"]
    assert np.array_equal(mesh.subdomains["west"], named(plain).subdomains["west"])
    assert set(mesh.boundaries["all"]) == {*mesh.boundaries["bottom"], *mesh.boundaries["top"]}
    basis = sk.Basis(mesh, element()) if form == "quadratic element" else mesh

    def steady(x):
        return 1 + 2 * x[-1]

    for conditions in [
        {"dirichlet": {"bottom": 1.0}, "neumann": {"top": 2.0}},
        {"robin": {"bottom": (4.0, 0.5), "top": (1.0, lambda x: 5 * x[-1])}},
        {"dirichlet": steady},
    ]:
        solution = fc.solve(fc.Problem(basis, **conditions), 40.0, steps=40)
        np.testing.assert_allclose(solution.mean(), steady(solution.basis.doflocs), atol=1e-6)
    assert solution.functional(INTEGRAL, boundary="top").mean() == pytest.approx(3.0)
    assert solution.functional(sk.Functional(lambda w: w.u * w.n[-1]), boundary="all").mean() == pytest.approx(2.0)


@pytest.mark.parametrize("kind", [sk.MeshTri1DG, sk.MeshQuad1DG, sk.MeshHex1DG])
def test_fluxes_on_the_periodic_meshes_of_scikit_fem(kind):
    dim = kind.elem.refdom.dim()
    mesh = kind.init_tensor(*[np.linspace(0, 1, 5)] * dim, periodic=list(range(dim - 1)))
    assert np.abs(periods_of(mesh)).sum(axis=1) == pytest.approx([1] * (dim - 1) + [0])
    solution = fc.solve(fc.Problem(mesh, robin=(1.0, lambda x: 6 * x[-1] - 1)), 40.0, steps=40)
    np.testing.assert_allclose(solution.mean(), 1 + 2 * solution.basis.doflocs[-1], atol=1e-6)
    assert fc.solve(fc.Problem(mesh, neumann=3.0), 1.0).functional(INTEGRAL).mean() == pytest.approx(6.0)


@pytest.mark.parametrize("name", KINDS)
def test_a_noisy_wave_crosses_the_seam_and_is_shown_and_saved(name, tmp_path):
    kind, element, _ = KINDS[name]
    plain = named(box(kind, 12, 3))
    dim = plain.dim()
    problem = fc.Problem(
        sk.Basis(periodic(plain, range(max(dim - 1, 1))), element()),
        diffusion=0.03,
        velocity=np.eye(dim)[0].tolist(),
        initial=lambda x: np.sin(K * x[0]),
        terms=fc.Term(fc.Frozen(), additive=0.5),
    )
    solution = fc.solve(problem, 0.6, times=[0.3, 0.6], steps=120, degree=1, modes=1)
    loaded = fc.load_solution(solution.save(tmp_path / "u.h5"))
    assert sorted(loaded.basis.mesh.boundaries or {}) == (["all", "bottom", "top"] if dim > 1 else [])
    points = np.vstack([[0.0, 1.0, 0.97, 0.4], np.full((dim - 1, 4), 0.3)])
    for t in (0.3, 0.6):
        exact = np.exp(-0.03 * K**2 * t) * np.sin(K * (points[0] - t))
        np.testing.assert_allclose(solution.at(points).mean(t), exact, atol=3e-3)
        np.testing.assert_allclose(loaded.at(points).mean(t), solution.at(points).mean(t), atol=1e-13)
        np.testing.assert_allclose(loaded.at(points).std(t), 0.5 * t, rtol=1e-3)
    samples = loaded.at(points).sample(5)
    np.testing.assert_allclose(samples[:, 0], samples[:, 1], atol=1e-12)

    grid = meshio.read(loaded.export(tmp_path / "u.vtu"))
    assert len(grid.points) == sk.Basis(plain, element()).N
    assert np.ptp(grid.points[grid.cells[0].data, 0], axis=1) == pytest.approx(1 / 12)
    np.testing.assert_allclose(grid.point_data["mean"], solution.at(grid.points.T[:dim]).mean(), atol=1e-12)
    axes = loaded.plot("mean").axes[0]
    if dim == 2:
        assert max(np.ptp(path.vertices[:, 0]) for path in axes.collections[0].get_paths()) < 1 / 12
    else:
        assert np.ptp(axes.lines[0].get_xdata() if dim == 1 else axes.get_xlim()) == pytest.approx(1.0)


def test_each_component_of_a_system_is_periodic():
    basis = sk.Basis(periodic(named(box(sk.MeshTri, 12, 3)), "x"), sk.ElementVector(sk.ElementTriP2()))
    start = [lambda x: np.sin(K * x[0]), 0.0]
    solution = fc.solve(fc.Problem(basis, diffusion=0.1, initial=start, neumann={"top": [0.0, 2.0]}), 0.2)
    x = np.array([0.0, 0.1, 1.0])
    first = solution.at([x, [0.5] * 3]).mean()[0]
    np.testing.assert_allclose(first, np.exp(-0.02 * K**2) * np.sin(K * x), atol=1e-3)
    assert solution.functional(sk.Functional(lambda w: w.u[1])).mean() == pytest.approx(0.4)


@pytest.mark.parametrize("path", [*FILES.glob("wavy*"), *FILES.glob("box*")], ids=lambda path: path.name)
def test_sides_that_gmsh_declares(path):
    plain, mesh = fc.load_mesh(path), fc.load_mesh(path, periodic=True)
    dim = mesh.dim()
    assert periods_of(plain).size == 0
    assert np.abs(periods_of(mesh)).sum(axis=1) == pytest.approx([1] * (dim - 1) + [0], abs=1e-8)  # as in the file
    assert sorted(mesh.boundaries) == ["bottom", "top"]
    assert mesh.subdomains.keys() == plain.subdomains.keys()
    assert set(mesh.boundary_facets()) == {*mesh.boundaries["bottom"], *mesh.boundaries["top"]}
    # Closed slanted sides would bend this profile.
    solution = fc.solve(fc.Problem(mesh, dirichlet={"bottom": 0.0}, neumann={"top": 1.0}), 40.0, steps=40)
    np.testing.assert_allclose(solution.mean(), mesh.p[-1], atol=1e-6)


def test_data_and_the_place_of_a_file_are_kept(tmp_path):
    plain = box(sk.MeshQuad, 3)
    points = np.column_stack([plain.p[0], np.full(16, 5.0), plain.p[1]])
    meshio.write_points_cells(tmp_path / "a.vtu", points, [("quad", plain.t.T)], {"z": plain.p[1]}, {"k": [np.ones(9)]})
    loaded = fc.load_mesh(tmp_path / "a.vtu")
    mesh = pickle.loads(pickle.dumps(periodic(loaded, 0)))
    assert (loaded.p.shape, mesh.p.shape) == ((2, 16), (2, 12))
    basis = sk.Basis(mesh, sk.ElementQuad2())
    problem = fc.Problem(basis, diffusion=mesh.cell_data["k"], initial=mesh.point_data["z"], dirichlet=lambda x: x[1])
    again = fc.load_solution(fc.solve(problem, 0.01).save(tmp_path / "u.h5"))
    grid = meshio.read(again.export(tmp_path / "u.vtu"))
    np.testing.assert_allclose(grid.points[:, 1], 5.0)
    np.testing.assert_allclose(grid.point_data["mean"], grid.points[:, 2], atol=1e-9)


def test_default_names_go_to_the_sides_that_are_left():
    mesh = periodic(box(sk.MeshQuad, 4), "y").with_defaults()
    assert sorted(mesh.boundaries) == ["left", "right"]
    np.testing.assert_allclose(sk.FacetBasis(mesh, sk.ElementQuad1(), facets="right").global_coordinates()[0], 1.0)


def test_an_inner_boundary_keeps_its_orientation():
    plain = shuffled(box(sk.MeshTri, 4))
    cut = plain.facets_satisfying(lambda x: x[1] == 0.5, normal=np.array([0.0, -1.0]))
    mesh = periodic(plain.with_boundaries({"cut": cut}), "x")
    np.testing.assert_allclose(sk.FacetBasis(mesh, sk.ElementTriP1(), facets="cut").normals[1], -1.0)


def moved_vertex():
    mesh = box(sk.MeshQuad, 4)
    return replace(mesh, doflocs=mesh.p + 0.01 * np.outer([0, 1], (mesh.p[0] == 1) & (mesh.p[1] == 0.5)))


def with_unused_node():
    return sk.MeshLine1(np.array([[0.0, 1, 1.5, 2, 3]]), np.array([[0, 1, 3], [1, 3, 4]]), validate=False)


def mirrored_halves():
    """The diagonals of the two sides cross."""
    half = box(sk.MeshTet, 2)
    return half + sk.MeshTet(half.p * [[-1], [-1], [1]] + [[0], [1], [0]], half.t)


TORUS = periodic(named(box(sk.MeshTri, 4)), (0, 1))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: periodic(moved_vertex(), 0), r"do not match: no vertex lies opposite the one at \[0.0, 0.5\]"),
        (lambda: periodic(mirrored_halves(), 0), "no facet lies opposite"),
        (lambda: periodic(sk.MeshTri.init_lshaped().refined(2), 0), "have 9 and 5 vertices"),
        (lambda: periodic(sk.MeshTri.init_circle(2), 0), "flat sides"),
        (lambda: periodic(box(sk.MeshQuad, 4, 2), 1), "three cells"),
        (lambda: periodic(box(sk.MeshLine1, 1), 0), "three cells"),
        (lambda: periodic(TORUS, 0), "periodic already"),
        (lambda: periodic(sk.MeshTri() * sk.MeshLine(), 0), "prisms"),
        (lambda: periodic(box(sk.MeshTri, 4).translated((np.nan, 0)), 0), "NaN or infinite"),
        (lambda: periodic(with_unused_node(), 0), "nodes that no cell uses"),
        (lambda: periodic(sk.Basis(sk.MeshTri(), sk.ElementTriP1()), 0), "Join the mesh first"),
        *[(lambda a=a: periodic(box(sk.MeshTri, 4), a), "axes must") for a in (2, -1, [], True, 0.0, "z", None, [[0]])],
        (lambda: fc.Problem(TORUS, dirichlet=0.0), "no boundary"),
        (lambda: fc.Problem(TORUS, neumann=1.0), "no boundary"),
        (lambda: fc.Problem(TORUS, dirichlet={"left": 0.0}), "joined sides"),
        (lambda: fc.Problem(sk.Basis(TORUS, sk.ElementTriRT1())), "Lagrange"),
        (lambda: TORUS.refined(), "before"),
        (lambda: fc.load_mesh(FILES / "box_order1_gmsh41.msh", periodic=[0]), "True or False"),
    ],
)
def test_what_cannot_be_periodic_is_refused(attempt, cause):
    with pytest.raises(fc.InputError, match=cause):
        attempt()


def test_files_that_cannot_be_joined_are_refused(tmp_path):
    with pytest.raises(fc.MeshError, match="turns or mirrors"):
        fc.load_mesh(FILES / "sector_order1_gmsh41.msh", periodic=True)
    with pytest.raises(fc.MeshError, match="has none"):
        fc.load_mesh(FILES.parent / "generated" / "rect_gmsh41_ascii.msh", periodic=True)
    text = (FILES / "box_order1_gmsh41.msh").read_text()
    for damage in ("$Periodic\n9", "$Periodic\nword "):
        (tmp_path / "a.msh").write_text(text.replace("$Periodic\n", damage))
        assert fc.load_mesh(tmp_path / "a.msh").nvertices == 82
        with pytest.raises(fc.MeshError, match="corrupt"):
            fc.load_mesh(tmp_path / "a.msh", periodic=True)
