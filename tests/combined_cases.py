"""Slabs of two materials that combine features, and their exact moments on the same mesh.

All data depend on x alone. So a strip of rectangles, which is large enough for the subspace, has the solution of a line
with the same cells. On the line, the state z = (u, the coloured forcings, a constant) obeys
dz = L z dt + Σ N z dW, and its second moment is a matrix exponential. Nothing of fechaos goes into that.

To add a feature: give `Slab` a field, state it in `problem` and in `_equation`, and let `draw` choose it.
"""

from dataclasses import dataclass

import numpy as np
import skfem
from references import derivative, weighted_mass
from scipy.linalg import expm

import fechaos as fc

LENGTH, CAPACITY, CONDUCTIVITY = 0.1, 3.6e6, 45.0  # steel, in SI units
AIR, HOT = 300.0, 400.0
RELAXATION = LENGTH**2 * CAPACITY / CONDUCTIVITY
FAINT = 0.01  # of the largest variance: a node with less is measured against this


@dataclass(frozen=True)
class Noise:
    """`kind` names an argument of `Term`. The noise is white if `memory` is 0, and frozen if that is infinite."""

    kind: str
    size: float
    memory: float = 0.0
    half: int = 0  # in which a source, a multiplier or a transport acts: 0 is the left one
    product: str = "wick"

    def profile(self, x):
        return self.size * ((x[0] > LENGTH / 2) == self.half)

    def term(self, dim):
        noise = {0.0: fc.White(), np.inf: fc.Frozen()}.get(self.memory) or fc.Fluctuation(1.0, self.memory)
        data = {
            "additive": self.profile,
            "multiplier": self.profile,
            "transport": [self.profile, 0.0][:dim],
            "dirichlet": {"left": self.size},
            "neumann": {"right": self.size},
            "ambient": {"right": self.size},
        }
        return fc.Term(noise, product=self.product, **{self.kind: data[self.kind]})


@dataclass(frozen=True)
class Slab:
    """The left end is held hot. `contrast` is the right half's capacity and conductivity over the left one's."""

    noises: tuple[Noise, ...]
    duration: float
    saved: int = 3
    cells: int = 16
    rows: int = 0  # of cells across the strip; with none it is a line
    contrast: tuple[float, float] = (1.0, 1.0)
    peclet: float = 0.0
    start_length: float | None = None  # of the correlation of a random start

    @property
    def times(self):
        return np.linspace(0, self.duration, self.saved + 1)[1:]

    @property
    def ticks(self):
        return np.linspace(0, LENGTH, self.cells + 1)

    @property
    def velocity(self):
        return self.peclet * CONDUCTIVITY / LENGTH

    @property
    def exchange(self):
        """With the air at the right end, for a Biot number of 2."""
        return 2 * CONDUCTIVITY * self.contrast[1] / LENGTH

    def capacity(self, x):
        return CAPACITY * np.where(x[0] > LENGTH / 2, self.contrast[0], 1.0)

    def conductivity(self, x):
        return CONDUCTIVITY * np.where(x[0] > LENGTH / 2, self.contrast[1], 1.0)

    def start_covariance(self, x, y):
        distance = np.sqrt(3) * np.abs(x[0] - y[0]) / self.start_length
        return 25.0 * (1 + distance) * np.exp(-distance)

    def problem(self):
        mesh = skfem.MeshLine(self.ticks)
        if self.rows:
            mesh = skfem.MeshQuad.init_tensor(self.ticks, np.linspace(0, LENGTH, self.rows + 1))
        return fc.Problem(
            mesh.with_boundaries({"left": lambda x: x[0] == 0, "right": lambda x: x[0] == LENGTH}),
            capacity=self.capacity,
            diffusion=self.conductivity,
            velocity=[self.velocity, 0.0][: mesh.dim()] if self.peclet else None,
            initial=AIR if self.start_length is None else fc.RandomField(self.start_covariance, AIR),
            dirichlet={"left": HOT},
            robin={"right": (self.exchange, AIR)},
            terms=[noise.term(mesh.dim()) for noise in self.noises],
        )


def _equation(slab):
    """L, the matrices N, the second moment of z at time 0, and the matrix that gives u at all nodes from z.

    The first entries of z are not u itself, but C⁻¹ times the free rows of C u, which do not jump with a held value.
    """
    basis = skfem.Basis(skfem.MeshLine(slab.ticks), skfem.ElementLineP1())
    free = slab.cells
    coloured = [number for number, noise in enumerate(slab.noises) if noise.memory > 0]
    size = free + len(coloured) + 1
    unit = np.eye(size)
    forcings = dict(zip(coloured, unit[free:], strict=False))
    one = unit[-1] / HOT  # The constant in z is of the size of u, or the exponential would lose digits.
    right = np.eye(basis.N)[-1]

    capacity = weighted_mass(basis, slab.capacity)
    conduction = skfem.BilinearForm(lambda u, v, w: slab.conductivity(w.x) * u.grad[0] * v.grad[0]).assemble(basis)
    drift = -conduction.toarray() - slab.velocity * derivative(basis) - slab.exchange * np.outer(right, right)
    to_rates = np.zeros((size, basis.N))  # from a load on all nodes to dz/dt
    to_rates[:free, 1:] = np.linalg.inv(capacity[1:, 1:])
    held = HOT * one + sum(slab.noises[k].size * forcings[k] for k in coloured if slab.noises[k].kind == "dirichlet")
    to_nodes = np.vstack([held, unit[:free] - np.outer(to_rates[:free] @ capacity[:, 0], held)])

    flow = to_rates @ (drift @ to_nodes + slab.exchange * AIR * np.outer(right, one))
    kicks = []
    for number, noise in enumerate(slab.noises):
        if noise.kind in ("multiplier", "transport"):
            operator = to_rates @ (weighted_mass if noise.kind == "multiplier" else derivative)(basis, noise.profile)
            kicks.append(operator @ to_nodes)
            if noise.product == "ordinary":
                flow += operator[:, 1:] @ kicks[-1][:free] / 2
            continue
        loads = {
            "additive": weighted_mass(basis, noise.profile).sum(axis=1),
            "neumann": noise.size * right,
            "ambient": noise.size * slab.exchange * right,
            "dirichlet": 0 * right,
        }
        if noise.memory == 0:
            kicks.append(np.outer(to_rates @ loads[noise.kind], one))
        else:
            forcing = forcings[number]
            flow += np.outer(to_rates @ loads[noise.kind] - forcing / noise.memory, forcing)
            kicks.append(np.sqrt(2 / noise.memory) * np.outer(forcing, one))

    mean = to_rates @ capacity @ np.append(HOT, np.full(free, AIR)) + HOT * unit[-1]
    moment = np.outer(mean, mean) + sum(np.outer(forcing, forcing) for forcing in forcings.values())
    if slab.start_length is not None:
        x = slab.ticks[None, 1:]
        moment[:free, :free] += slab.start_covariance(x[:, :, None], x[:, None])
    return flow, kicks, moment, to_nodes


def exact_moments(slab):
    """For each saved time, the mean and the covariance at the nodes of the line."""
    flow, kicks, moment, to_nodes = _equation(slab)
    unit = np.eye(len(flow))
    rate = np.kron(flow, unit) + np.kron(unit, flow) + sum(np.kron(kick, kick) for kick in kicks)
    step = expm(rate * slab.times[0])
    found = []
    for _ in slab.times:
        moment = (step @ moment.ravel()).reshape(moment.shape)
        mean = to_nodes @ moment[-1] / HOT
        found.append((mean, to_nodes @ moment @ to_nodes.T - np.outer(mean, mean)))
    return found


def worst_errors(slab, solution):
    """Over all nodes and saved times: that of the mean over its range, and that of a variance over itself."""
    columns = np.rint(solution.basis.doflocs[0] / LENGTH * slab.cells).astype(int)
    in_mean, in_variance = [], []
    for t, (mean, covariance) in zip(slab.times, exact_moments(slab), strict=True):
        variance = np.diag(covariance)[columns]
        in_mean.append(np.abs(solution.mean(t) - mean[columns]) / max(np.ptp(mean), HOT - AIR))
        in_variance.append(np.abs(solution.variance(t) - variance) / np.maximum(variance, FAINT * variance.max()))
    return np.max(in_mean), np.max(in_variance)


def draw(seed):
    """A slab with up to three noises, which each move u by a few per cent of its range."""
    rng = np.random.default_rng(seed)
    contrast = rng.choice([1.0, 3e-4, 0.05, 4.0]), rng.choice([1.0, 0.01, 0.1, 10.0])
    duration = RELAXATION * 10 ** rng.uniform(-2, 0.5)
    span = min(duration, RELAXATION / 4)  # over which a noise adds up
    kinds = [rng.choice(["multiplier", "transport", "additive", "dirichlet"])]
    kinds += list(rng.choice(["additive", "dirichlet", "neumann", "ambient"], rng.integers(3)))
    noises = []
    for kind in map(str, kinds):
        half, strength = int(rng.integers(2)), rng.uniform(0.1, 0.3)
        capacity, conductivity = np.array([CAPACITY, CONDUCTIVITY]) * (contrast if half else 1.0)
        memory = float(rng.choice([0.0, duration / 10, np.inf][kind == "dirichlet" :]))
        memory = 0.0 if kind in ("multiplier", "transport") else memory
        path = np.sqrt(span) if memory == 0 else np.sqrt(span * min(span, 2 * memory))  # about the size of X(span)
        size = {
            "multiplier": capacity / path,
            "transport": np.sqrt(capacity * conductivity),
            "additive": 10 * capacity / path,
            "neumann": 10 * CAPACITY * contrast[0] * LENGTH / path,
        }.get(kind, 10 * span / path)
        noises.append(Noise(kind, strength * size, memory, half, str(rng.choice(["wick", "ordinary"]))))
    return Slab(
        tuple(noises),
        duration,
        rows=rng.choice([0, 16]),
        contrast=contrast,
        peclet=rng.choice([0.0, 8.0]) * min(contrast[1], 1.0),
        start_length=rng.choice([None, LENGTH / 2]),
    )
