"""Slabs of two materials that combine features, and their exact moments on the same mesh.

All data depend on x alone. So a strip of rectangles, which is large enough for the subspace, has the solution of a line
with the same cells. On the line, the state z = (u, the coloured forcings, a constant) obeys
dz = L z dt + Σ N z dW, and its second moment is a matrix exponential. A frozen multiplier is integrated out by Gauss's
rule. Nothing of fechaos goes into that.

To add a feature: give `Slab` a field, state it in `problem` and in `_equation`, and let `draw` choose it.
"""

from dataclasses import dataclass, replace

import numpy as np
import skfem
from references import derivative, weighted_mass
from scipy.linalg import expm

import fechaos as fc

LENGTH, CAPACITY, CONDUCTIVITY = 0.1, 3.6e6, 45.0  # steel, in SI units
AIR, HOT = 300.0, 400.0
RELAXATION = LENGTH**2 * CAPACITY / CONDUCTIVITY
FAINT = 0.01  # of the largest variance: a node with less is measured against this


def matern(x, y, length):
    distance = np.sqrt(3) * np.abs(x[0] - y[0]) / length
    return (1 + distance) * np.exp(-distance)


@dataclass(frozen=True)
class Noise:
    """`kind` names an argument of `Term`. The noise is white if `memory` is 0, and frozen if that is infinite.

    `space` is "white", which needs a line, or the correlation length of a field that depends on x alone.
    """

    kind: str
    size: float
    memory: float = 0.0
    half: int = 0  # in which a source, a multiplier or a transport acts: 0 is the left one
    product: str = "wick"
    space: str | float | None = None

    @property
    def multiplies(self):
        return self.kind in ("multiplier", "transport")

    def covariance(self, x, y):
        return matern(x, y, self.space)

    def shapes(self, basis):
        """Fields on the line that stand for `profile`, each with an independent copy of the noise."""
        if self.space is None:
            return [self.profile]
        x = basis.doflocs
        variances, modes = np.linalg.eigh(self.covariance(x[:, :, None], x[:, None]))
        columns = (modes * np.sqrt(np.abs(variances))).T
        return [lambda at, column=column: self.profile(at) * np.interp(at[0], x[0], column) for column in columns]

    def loads(self, basis):
        """Those of a source, as columns."""
        if self.space != "white":
            return np.array([weighted_mass(basis, shape).sum(axis=1) for shape in self.shapes(basis)]).T
        variances, modes = np.linalg.eigh(weighted_mass(basis, lambda x: self.profile(x) ** 2))
        return modes[:, variances > 1e-12 * variances[-1]] * np.sqrt(variances[variances > 1e-12 * variances[-1]])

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
        space = self.covariance if isinstance(self.space, float) else self.space
        return fc.Term(noise, product=self.product, space=space, **{self.kind: data[self.kind]})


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
    series: bool = False  # whether the last noise is stated as endless copies, each with half the variance of the last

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
        return 25.0 * matern(x, y, self.start_length)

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
            terms=self.terms(mesh.dim()),
        )

    def terms(self, dim):
        def term(number):
            copy = number - len(self.noises) + 1
            last = self.noises[-1]
            return (self.noises[number] if copy < 0 else replace(last, size=last.size * 0.5 ** ((copy + 1) / 2))).term(
                dim
            )

        return fc.Series(term) if self.series else [noise.term(dim) for noise in self.noises]


def _equation(slab, frozen):
    """L, the matrices N, the second moment of z at time 0, and the matrix that gives u at all nodes from z.

    The first entries of z are not u itself, but C⁻¹ times the free rows of C u, which do not jump with a held value.
    A `frozen` multiplier has this value.
    """
    basis = skfem.Basis(skfem.MeshLine(slab.ticks), skfem.ElementLineP1())
    free = slab.cells
    loads = {k: noise.loads(basis) for k, noise in enumerate(slab.noises) if noise.kind == "additive"}
    coloured = [k for k, noise in enumerate(slab.noises) if noise.memory > 0 and not noise.multiplies]
    ends = free + np.cumsum([0, *(loads[k].shape[1] if k in loads else 1 for k in coloured)])
    size = ends[-1] + 1
    unit = np.eye(size)
    forcings = {k: unit[first:last] for k, first, last in zip(coloured, ends, ends[1:], strict=False)}
    one = unit[-1] / HOT  # The constant in z is of the size of u, or the exponential would lose digits.
    right = np.eye(basis.N)[-1]

    capacity = weighted_mass(basis, slab.capacity)
    conduction = skfem.BilinearForm(lambda u, v, w: slab.conductivity(w.x) * u.grad[0] * v.grad[0]).assemble(basis)
    drift = -conduction.toarray() - slab.velocity * derivative(basis) - slab.exchange * np.outer(right, right)
    to_rates = np.zeros((size, basis.N))  # from a load on all nodes to dz/dt
    to_rates[:free, 1:] = np.linalg.inv(capacity[1:, 1:])
    held = HOT * one + sum(slab.noises[k].size * forcings[k][0] for k in coloured if slab.noises[k].kind == "dirichlet")
    to_nodes = np.vstack([held, unit[:free] - np.outer(to_rates[:free] @ capacity[:, 0], held)])

    flow = to_rates @ (drift @ to_nodes + slab.exchange * AIR * np.outer(right, one))
    kicks = []
    for number, noise in enumerate(slab.noises):
        if noise.multiplies:
            for shape in noise.shapes(basis):
                operator = to_rates @ (weighted_mass if noise.kind == "multiplier" else derivative)(basis, shape)
                if noise.memory > 0:
                    flow += frozen * operator @ to_nodes
                    continue
                kicks.append(operator @ to_nodes)
                if noise.product == "ordinary":
                    flow += operator[:, 1:] @ kicks[-1][:free] / 2
            continue
        at_end = {"neumann": noise.size, "ambient": noise.size * slab.exchange}.get(noise.kind, 0.0)
        columns = to_rates @ loads.get(number, at_end * right[:, None])
        if noise.memory == 0:
            kicks += [np.outer(column, one) for column in columns.T]
        else:
            flow += (columns - forcings[number].T / noise.memory) @ forcings[number]
            kicks += [np.sqrt(2 / noise.memory) * np.outer(forcing, one) for forcing in forcings[number]]

    mean = to_rates @ capacity @ np.append(HOT, np.full(free, AIR)) + HOT * unit[-1]
    moment = np.outer(mean, mean) + sum(forcing.T @ forcing for forcing in forcings.values())
    if slab.start_length is not None:
        x = slab.ticks[None, 1:]
        moment[:free, :free] += slab.start_covariance(x[:, :, None], x[:, None])
    return flow, kicks, moment, to_nodes


def exact_moments(slab):
    """For each saved time, the mean and the covariance at the nodes of the line."""
    is_frozen = any(noise.multiplies and noise.memory > 0 for noise in slab.noises)
    values, weights = np.polynomial.hermite_e.hermegauss(6 if is_frozen else 1)
    means, moments = np.zeros((slab.saved, slab.cells + 1)), np.zeros((slab.saved, slab.cells + 1, slab.cells + 1))
    for value, weight in zip(values, weights / weights.sum(), strict=True):
        flow, kicks, moment, to_nodes = _equation(slab, value)
        unit = np.eye(len(flow))
        rate = np.kron(flow, unit) + np.kron(unit, flow) + sum(np.kron(kick, kick) for kick in kicks)
        step = expm(rate * slab.times[0])
        for position in range(slab.saved):
            moment = (step @ moment.ravel()).reshape(moment.shape)
            means[position] += weight * to_nodes @ moment[-1] / HOT
            moments[position] += weight * to_nodes @ moment @ to_nodes.T
    return [(mean, moment - np.outer(mean, mean)) for mean, moment in zip(means, moments, strict=True)]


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
    slab = Slab(
        tuple(noises),
        duration,
        rows=rng.choice([0, 16]),
        contrast=contrast,
        peclet=rng.choice([0.0, 8.0]) * min(contrast[1], 1.0),
        start_length=rng.choice([None, LENGTH / 2]),
    )
    return slab if seed < 10 else _with_field_or_series(slab, rng)


def _with_field_or_series(slab, rng):
    """One more source, which is a field or has endless copies."""
    span = min(slab.duration, RELAXATION / 4)
    source = Noise("additive", 2 * CAPACITY / np.sqrt(span))
    extra = [source, replace(source, space=LENGTH / 3), replace(source, size=source.size * LENGTH**0.5, space="white")]
    kind = rng.integers(3)
    return replace(slab, noises=(*slab.noises, extra[kind]), series=kind == 0, rows=0 if kind == 2 else slab.rows)
