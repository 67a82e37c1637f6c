"""Seeded problems in physical units, with answers that are exact in time on the same mesh."""

import warnings
from dataclasses import dataclass

import numpy as np
import skfem
from references import derivative, weighted_mass
from scipy.linalg import eig, eigh
from skfem.helpers import dot

import fechaos as fc

DAY = 86400.0
METHODS = ("solve", "march", "windows")
LIMIT = 0.01  # An answer further off than this needs a warning.
# length, diffusivity, level, swing
SETTINGS = {"steel": (0.1, 1e-5, 300.0, 100.0), "aquifer": (2.0, 1.5, 50.0, 5.0), "wall": (0.3, 7e-7, 285.0, 10.0)}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(300)


@dataclass(frozen=True)
class Case:
    """A slab that is driven at its left face or by a heater in its left half, with one noise."""

    setting: str
    length: float
    diffusivity: float
    level: float
    swing: float
    contrast: int  # by which the right half conducts less
    t_end: float
    times: np.ndarray
    windows: int
    mesh: skfem.Mesh
    kind: str  # how the noise acts
    noise: str
    correlation_time: float
    hurst: float
    strength: float
    drive: str
    biot: float
    signal: str  # how the drive varies in time
    on: float
    off: float

    def __str__(self):
        relaxations = self.t_end * self.diffusivity / self.length**2
        return (
            f"{self.setting}, {self.mesh.nvertices} nodes, {relaxations:.3g} relaxation times, {self.noise} "
            f"{self.kind} noise, {self.signal} {self.drive}, {len(self.times)} saved"
        )

    def diffusion(self, x):
        return self.diffusivity / np.where(x[0] > self.length / 2, self.contrast, 1)

    def heater(self, x):
        return 1.0 * (x[0] < self.length / 2)

    def transport(self, x):
        return (self.strength * self.diffusion(x)) ** 0.5

    @property
    def transfer(self):
        return self.biot * self.diffusivity / self.length

    @property
    def power(self):
        return self.swing * (self.transfer / self.length + 1 / self.t_end)

    @property
    def start(self):
        """The initial value, above the level."""
        return self.swing if self.signal == "none" else 0.0

    @property
    def span(self):
        """The time that the slab remembers."""
        return min(self.t_end, self.length**2 / self.diffusivity * (1 + 1 / self.biot))

    @property
    def size(self):
        """Of the noise."""
        relative = (self.strength / self.path_variance(self.t_end if self.kind == "lognormal" else self.span)) ** 0.5
        return relative * {"additive": 0.1 * self.swing, "boundary": 0.1 * self.swing * self.length}.get(self.kind, 1)

    def drive_at(self, t):
        if self.signal == "daily":
            return np.sin(2 * np.pi * t / DAY)
        values = {"none": 0, "steady": 1, "switch": t > self.on, "on-off": (t > self.on) & (t <= self.off)}
        return values[self.signal] + 0.0 * t

    def response(self, rates, t):
        """∫ exp(−rate (t − s)) drive(s) ds over (0, t)."""
        if self.signal == "daily":
            frequency = 2j * np.pi / DAY
            return ((np.exp(frequency * t) - np.exp(-rates * t)) / (rates + frequency)).imag
        steady, on, off = (-np.expm1(-rates * np.maximum(t - start, 0)) / rates for start in (0, self.on, self.off))
        return {"none": 0 * steady, "steady": steady, "switch": on, "on-off": on - off}[self.signal]

    def path_variance(self, t):
        if self.noise == "exponential":
            return t + self.correlation_time * np.expm1(-t / self.correlation_time)
        return t ** (2 * self.hurst) if self.noise == "fractional" else t

    def damped_variance(self, rates, t):
        """Var ∫ exp(−rate (t − s)) dX(s), by parts and then by quadrature in the logarithm of the lag."""
        lags = t * np.exp(16 * (NODES[:, None] - 1))
        inner = lags * self.path_variance(lags) * (np.exp(-rates * lags) - np.exp(-rates * (2 * t - lags)))
        return np.exp(-rates * t) * self.path_variance(t) + rates / 2 * (16 * WEIGHTS @ inner)

    def term(self):
        noises = {
            "white": fc.White(),
            "exponential": fc.Exponential(self.correlation_time),
            "fractional": fc.Fractional(self.hurst),
        }
        size = self.size
        actions = {
            "additive": {"additive": lambda x: size * self.heater(x)},
            "boundary": {"additive": {"left": skfem.LinearForm(lambda v, w: size * v)}},
            "multiplier": {"multiplier": lambda x: size * self.heater(x)},
            "lognormal": {"multiplier": size},
            "transport": {"transport": self.transport},
        }
        return fc.Term(noises[self.noise], **actions[self.kind])

    def problem(self):
        def outside(x, t):
            return self.level + self.swing * self.drive_at(t)

        drives = {
            "dirichlet": {"dirichlet": {"left": outside}},
            "robin": {"robin": {"left": (self.transfer, outside)}},
            "source": {
                "robin": {"left": (self.transfer, self.level)},
                "source": lambda x, t: self.power * self.heater(x) * self.drive_at(t),
            },
        }
        initial = self.level + self.start
        return fc.Problem(
            self.mesh, diffusion=self.diffusion, initial=initial, terms=[self.term()], **drives[self.drive]
        )


def draw(seed, number):
    """The order of the draws fixes which problem a seed and a number stand for."""
    rng = np.random.default_rng([seed, number])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    setting = pick("steel", "steel", "aquifer", "aquifer", "wall")
    contrast = pick(1, 1, 1, 1000)
    length, diffusivity, level, swing = SETTINGS[setting]
    t_end = 30 * DAY if setting == "wall" else spread(0.01, 1000) * length**2 / diffusivity
    kind = pick("additive", "additive", "boundary", "boundary", "multiplier", "lognormal", "transport")
    small = kind in ("multiplier", "transport")  # Their reference is dense in the square of the nodes.
    noise = "white" if small else pick("white", "exponential", "exponential", "fractional")
    correlation_time = spread(1e-3, 10) * t_end
    hurst = pick(0.4, 0.6, 0.75, 0.9)
    strength = spread(0.02, 0.5)
    drive = pick("dirichlet", "robin", "source")
    biot = spread(0.1, 10)
    signal = "daily" if setting == "wall" else pick("steady", "steady", "switch", "on-off")
    on = rng.uniform(0.05, 0.5) * t_end
    off = rng.uniform(0.55, 0.95) * t_end
    if kind == "lognormal":  # a free decay
        drive, signal, level = "robin", "none", 0.0
    if kind == "boundary" and drive == "dirichlet":
        drive = "robin"
    times = np.linspace(0, t_end, pick(1, 1, 4, 10, 24, 50) + 1)[1:]
    mesh = skfem.MeshLine(np.linspace(0, length, 25 if small else pick(21, 41, 101)))
    if not small and rng.random() < 0.3:
        mesh = skfem.MeshTri.init_tensor(np.linspace(0, length, 21), np.linspace(0, length / 2, 11))
    return Case(
        setting=setting,
        length=length,
        diffusivity=diffusivity,
        level=level,
        swing=swing,
        contrast=contrast,
        t_end=t_end,
        times=times,
        windows=int(np.clip(np.ceil(2 * t_end * diffusivity / length**2), 10, 200)),
        mesh=mesh.with_boundaries({"left": lambda x: x[0] == 0}),
        kind=kind,
        noise=noise,
        correlation_time=correlation_time,
        hurst=hurst,
        strength=strength,
        drive=drive,
        biot=biot,
        signal=signal,
        on=on,
        off=off,
    )


class Reference:
    """The true `means` and total `variances` at a case's saved times, from the eigenvectors of its drift.

    A mean's error counts against its range in space and time. A variance's counts against itself, or against 1 % of its
    peak in the run if that is more.
    """

    def __init__(self, case):
        self._case = case
        self._basis = basis = skfem.Basis(case.mesh, case.mesh.elem())
        fixed = np.isin(np.arange(basis.N), basis.get_dofs("left").all()) & (case.drive == "dirichlet")
        self._mass = weighted_mass(basis)
        self._heated = weighted_mass(basis, case.heater)
        self._face = weighted_mass(basis.boundary("left")) * (case.drive != "dirichlet")
        conduction = skfem.BilinearForm(lambda u, v, w: case.diffusion(w.x) * dot(u.grad, v.grad))
        stiffness = conduction.assemble(basis).toarray() + case.transfer * self._face
        free = np.ix_(~fixed, ~fixed)
        self._rates, vectors = eigh(stiffness[free], self._mass[free])
        self._vectors = np.eye(basis.N)[:, ~fixed] @ vectors
        self._lift = fixed * case.swing
        self._load = {
            "dirichlet": -stiffness @ self._lift,
            "robin": case.transfer * case.swing * self._face.sum(axis=1),
            "source": case.power * self._heated.sum(axis=1),
        }[case.drive]

        after_switch = case.on + 0.5 * min(case.span, case.t_end - case.on)
        variances = self._variances(np.r_[case.times, case.t_end * np.geomspace(1e-5, 1, 16), after_switch])
        self.means = self._means(case.times)
        self.mean_range = np.ptp(self._means(np.linspace(0, case.t_end, 1000)))
        self.variances = variances[: len(case.times)]
        self.variance_scales = np.maximum(self.variances, 0.01 * variances.max())

    def _means(self, times):
        case, rates, vectors = self._case, self._rates, self._vectors
        t = times[:, None]
        shift = vectors.T @ self._mass @ self._lift
        first = case.start * vectors.T @ self._mass.sum(axis=1) + shift * case.drive_at(0.0)
        modes = np.exp(-rates * t) * first + case.response(rates, t) * (vectors.T @ self._load + rates * shift)
        return case.level + (modes - case.drive_at(t) * shift) @ vectors.T + case.drive_at(t) * self._lift

    def _variances(self, times):
        case = self._case
        if case.kind == "lognormal":
            means = self._means(times)
            return np.sum((means @ self._mass) * means, axis=1) * np.expm1(case.size**2 * case.path_variance(times))
        if case.kind == "multiplier":
            return self._lyapunov(case.size * self._heated, times)
        if case.kind == "transport":
            return self._lyapunov(derivative(self._basis, case.transport), times)
        loads = case.size * self._vectors.T @ (self._face if case.kind == "boundary" else self._heated).sum(axis=1)
        return np.array([loads**2 @ case.damped_variance(self._rates, t) for t in times])

    def _lyapunov(self, operator, times):
        """The trace of C, where C' = −ΛC − CΛ + B C Bᵀ + p pᵀ and p = B mean, in that equation's eigenvectors."""
        case, rates, vectors = self._case, self._rates, self._vectors
        ladder = case.t_end * np.append(0, np.geomspace(1e-10, 0.01, 500))
        grid = np.unique(np.r_[np.linspace(0, case.t_end, 6001), times, ladder, case.on + ladder, case.off + ladder])
        lengths = np.diff(grid)
        modal = vectors.T @ operator @ vectors
        exponents, directions = eig(np.kron(modal, modal) - np.diag(np.add.outer(rates, rates).ravel()))
        pushes = self._means(grid[:-1] + lengths / 2) @ operator.T @ vectors
        loads = np.einsum("ti,tj->tij", pushes, pushes).reshape(len(pushes), -1) @ np.linalg.inv(directions).T
        trace = np.eye(len(modal)).ravel() @ directions
        state, traces = 0, [0.0]
        for length, load in zip(lengths, loads, strict=True):
            state = np.exp(exponents * length) * state + np.expm1(exponents * length) / exponents * load
            traces.append((trace @ state).real)
        return np.interp(times, grid, traces)


@dataclass(frozen=True)
class Outcome:
    """The worst errors at any saved time, and the run's warnings."""

    variance: float
    mean: float
    warnings: list[str]

    @property
    def worst(self):
        return float(np.max([self.variance, self.mean]))


def run(case, reference, method):
    """By one of the `METHODS`. Only "windows", a march that is given those, has a numerical option."""
    solver = fc.solve if method == "solve" else fc.march
    options = {"windows": case.windows} if method == "windows" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solver(case.problem(), case.t_end, times=case.times, **options)
    variances = np.array([solution.total_variance(t) for t in case.times])
    means = np.array([solution.mean(t) for t in case.times])
    return Outcome(
        float(np.max(np.abs(variances - reference.variances) / reference.variance_scales)),
        float(np.abs(means - reference.means).max() / reference.mean_range),
        [str(warning.message) for warning in caught],
    )
