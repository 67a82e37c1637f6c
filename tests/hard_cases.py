"""Problems that are hard for the subspace: (problem, arguments of solve)."""

import numpy as np
import skfem

import fechaos as fc

WHITE, SMOOTH = fc.White(), fc.Fractional(0.75)


def square(cells, length=1):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, length, length * cells + 1), np.linspace(0, 1, cells + 1))
    return mesh.with_boundaries({"inlet": lambda x: x[0] == 0})


def waves(count, size, noise=SMOOTH):
    def wave(k):
        return lambda x: size / (1 + k / 4) * np.cos(np.pi * (k % 7) * x[0]) * np.cos(np.pi * (k // 7) * x[1])

    return [fc.Term(noise, multiplier=wave(k + 1)) for k in range(count)]


def blob(x):
    return np.exp(-80 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2))


def plume(cells):
    terms = [*waves(2, 0.5), fc.Term(WHITE, transport=[0.0, 0.05])]
    given = {"diffusion": 0.55 / cells, "velocity": [1.0, 0.0], "dirichlet": {"inlet": 0.0}}
    return fc.Problem(square(cells, 2), initial=blob, terms=terms, **given), {"degree": 3, "modes": 4}


def jumps(cells):
    terms = [
        fc.Term(WHITE, multiplier=lambda x: np.where(x[0] < 0.43, 0.8, -0.3)),
        fc.Term(SMOOTH, multiplier=lambda x: 1.0 * (np.hypot(x[0] - 0.6, x[1] - 0.6) < 0.2)),
    ]
    return fc.Problem(square(cells), diffusion=0.003, initial=1.0, terms=terms), {"degree": 4, "modes": 4}


def weak(cells):
    terms = [*waves(2, 1e-8), fc.Term(WHITE, transport=[1e-6, 0.0])]
    problem = fc.Problem(square(cells), diffusion=0.02, initial=lambda x: 300 + blob(x), source=blob, terms=terms)
    return problem, {"degree": 2, "modes": 6}


def far_from_the_mean(cells):
    """The noise acts only where the mean is a millionth of its peak."""
    terms = [fc.Term(WHITE, multiplier=lambda x: 0.5 * (x[0] > 0.85))]
    return fc.Problem(square(cells), diffusion=0.004, initial=blob, terms=terms), {"degree": 3, "modes": 6}


def strong(cells):
    return fc.Problem(square(cells), diffusion=0.02, initial=1.0, terms=waves(2, 2.5)), {"degree": 9, "modes": 2}


def rough_start(cells):
    mesh = square(cells)
    start = np.random.default_rng(0).standard_normal(mesh.nvertices)
    terms = [*waves(2, 0.6), fc.Term(WHITE, transport=[0.03, 0.0])]
    return fc.Problem(mesh, diffusion=0.002, initial=start, terms=terms), {"degree": 3, "modes": 3}


def fifty_noises(cells):
    problem = fc.Problem(square(cells), diffusion=0.05, initial=blob, terms=waves(50, 0.4))
    return problem, {"degree": 2, "modes": 1}


def driven(cells):
    """Boundary data, a source, additive noise and operators that all change with time."""
    terms = [*waves(1, 0.5, WHITE), fc.Term(fc.Exponential(0.2), additive=lambda x, t: t * blob(x), multiplier=0.2)]
    problem = fc.Problem(
        square(cells),
        diffusion=lambda x, t: 0.05 * (1 + t * x[1]),
        velocity=lambda x: [cells * (0.5 - x[1]) / 16, cells * (x[0] - 0.5) / 16],
        dirichlet={"inlet": lambda x, t: np.sin(5 * t) * x[1]},
        source=lambda x, t: t * x[0],
        terms=terms,
    )
    return problem, {"degree": 3, "modes": 4}


CASES = [plume, jumps, weak, far_from_the_mean, strong, rough_start, fifty_noises, driven]
