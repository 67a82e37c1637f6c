"""The stationary covariance P of the modes, z' = −Λ z + Σ (b + B z) dX/dt.

An additive noise of any colour gives Λ P + P Λᴴ = Y bᴴ + b Yᴴ, where Y = E[z dX/dt] is known from its spectrum.
White noise that multiplies adds Π(P) = Σ B P Bᴴ on the right. With L for the inverse of the left side, the second
moment settles exactly if the `gain`, the leading eigenvalue of L Π, is below 1. Then GMRES solves (1 − L Π) P = P₀.
To spectra, that noise is just white noise with the load covariance Π(P).

The variables are the modes, and after them the dX/dt of each noise that has a direct part.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs, gmres

from fechaos.linalg.roots import covariance_root
from fechaos.noise.spectra import WHITE
from fechaos.results.frames.frame import Frame
from fechaos.results.models.settled import State
from fechaos.results.spectra.response import Forcing, Response
from fechaos.solvers.settling.equation import Equation
from fechaos.solvers.settling.field_noise import FieldProduct
from fechaos.solvers.settling.modes import modes_of
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

KRYLOV_VECTORS = 30  # covariances that GMRES and Arnoldi's method keep
_RESTARTS = 30
_RESIDUAL = 1e-9  # of GMRES. Close to a gain of 1 the error is that over 1 − gain.
_ROUGH_GAIN, _FINE_GAIN = 1e-2, 1e-6  # the tolerances of the gain, far from 1 and close to it
_CLOSE_TO_ONE = (0.9, 1.5)
_LEAST_SCALE = 1e-12  # of the largest variance, in the norm of GMRES

#: A part of the covariance as Z with Z Zᴴ, and the terms that it depends on.
_Part = tuple[Array, Sequence[int] | None]


class Covariance:
    """On the full mesh, or in the span of a `basis`, each of whose columns lies in one of `components`."""

    def __init__(
        self, equation: Equation, basis: Array | None = None, components: Array | None = None, shift_factor: float = 1.0
    ) -> None:
        self._equation, self._basis = equation, basis
        drives = equation.drives
        capacity, stiffness = [
            matrix.toarray() if basis is None else basis.T @ (matrix @ basis)
            for matrix in (equation.capacity, equation.stiffness)
        ]
        components = equation.components if components is None else components
        self.modes = modes_of(equation, capacity, stiffness, components, shift_factor)
        self._rank = len(self.modes.shapes)
        self._direct_terms = [number for number, drive in enumerate(drives) if drive.direct is not None]
        directs = np.array([drives[number].direct for number in self._direct_terms]).reshape(-1, equation.dofs).T
        self._vectors: Array | None = None
        if basis is None:
            self._fields = np.hstack([equation.spread @ self.modes.shapes, directs])
        else:
            count = directs.shape[1]
            self._vectors = np.hstack([directs, equation.spread @ basis])
            self._fields = np.block(
                [[np.zeros((count, self._rank)), np.eye(count)], [self.modes.shapes, np.zeros((self._rank, count))]]
            )
        self._products = {
            number: self._product(drive.product) for number, drive in enumerate(drives) if drive.product is not None
        }

    @property
    def gain(self) -> float:
        return self._leading[0] if self._products else 0.0

    def leading_frame(self) -> Frame:
        """Has the covariance that the products amplify most."""
        return Frame(self._equation.mean, self._rows(covariance_root(self._leading[1])), self._vectors)

    def refusal(self) -> InputError | None:
        """Why there is no stationary covariance, if there is none."""
        if (refusal := self.modes.refusal()) is not None or self.gain < 1 - _FINE_GAIN:
            return refusal
        return InputError(
            "The problem never settles, because its second moment grows: the noise that multiplies u feeds "
            f"{self.gain:.3g} times the variance that decay removes. Make that noise under {self.gain**-0.5:.3g} "
            "times as large, or use `solve` or `march` up to a finite time."
        )

    def state(self) -> State:
        forcings = [self._forcing(number) for number in range(len(self._equation.drives))]
        parts: list[_Part] = [(self._additive_root(term, forcing), (term,)) for term, forcing in enumerate(forcings)]
        if self._products:
            added, load = self._multiplied([root @ root.conj().T for root, _ in parts])
            parts += added
            forcings.append(Forcing(WHITE, covariance_root(load)))
        rows = [self._rows(root) for root, _ in parts]
        frame = Frame(self._equation.mean, np.vstack([np.zeros((0, len(self._fields))), *rows]), self._vectors)
        acting = [forcing for forcing in forcings if forcing.loads.any() or forcing.direct is not None]
        response = Response(self.modes.rates, self._fields[:, : self._rank], acting, self._vectors)
        return State(frame, [(len(block), terms) for block, (_, terms) in zip(rows, parts, strict=True)], response)

    def _projected(self, loads: Array) -> Array:
        return loads if self._basis is None else self._basis.T @ loads

    def _rows(self, root: Array) -> Array:
        rows = root.T @ self._fields[:, : len(root)].T
        return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows

    def _forcing(self, number: int) -> Forcing:
        drive = self._equation.drives[number]
        direct = None if drive.direct is None else self._fields[:, self._variable(number)].real.copy()
        return Forcing(drive.colour, self.modes.from_loads @ self._projected(drive.loads), direct)

    def _variable(self, number: int) -> int:
        return self._rank + self._direct_terms.index(number)

    def _additive_root(self, number: int, forcing: Forcing) -> Array:
        rates, colour, loads = self.modes.rates, forcing.colour, forcing.loads
        correlation = colour.correlation(rates, loads)
        if colour.is_frozen:
            root = correlation
        elif forcing.direct is None:
            half = correlation @ loads.conj().T
            root = rates.root(rates.lyapunov(half + half.conj().T))
        else:
            # The present value of a fluctuation tells one column. The rest has that column for a white load.
            told = correlation / colour.variance**0.5
            root = np.hstack([told, rates.root(rates.lyapunov(2 * colour.rate * told @ told.conj().T))])
        whole = np.zeros((self._fields.shape[1], root.shape[1]), root.dtype)
        whole[: self._rank] = root
        if forcing.direct is not None:
            whole[self._variable(number), 0] = colour.variance**0.5
        return whole

    def _product(self, product: sp.csr_matrix | FieldProduct) -> Callable[[Array], Array]:
        """Π of one term, for the covariance of the leading variables."""
        from_loads, fields = self.modes.from_loads, self._fields
        if isinstance(product, FieldProduct):
            return lambda covariance: _congruent(from_loads, product.load_covariance(_congruent(fields, covariance)))
        loads = product @ fields if self._vectors is None else self._projected(product @ self._vectors) @ fields
        return partial(_congruent, from_loads @ loads)

    def _load(self, terms: Sequence[int], covariance: Array) -> Array:
        return np.asarray(sum(self._products[term](covariance) for term in terms))

    def _multiplied(self, covariances: list[Array]) -> tuple[list[_Part], Array]:
        """The parts that the products add to each term's additive covariance, and the load that they all amount to."""
        rates, terms = self.modes.rates, list(self._products)
        loads: list[tuple[Array, Sequence[int] | None]] = []
        for term in terms:
            load = self._fed_back([term], self._load([term], covariances[term]))
            covariances[term][: self._rank, : self._rank] += rates.lyapunov(load)
            loads.append((load, (term,)))
        if len(terms) == 1:
            others = [number for number in range(len(covariances)) if number not in terms]
            loads += [
                (self._fed_back(terms, self._load(terms, covariances[other])), (other, *terms)) for other in others
            ]
        else:
            total = sum(covariances)
            crossed = np.asarray(sum(self._load([term], total - covariances[term]) for term in terms))
            loads.append((self._fed_back(terms, crossed), terms if len(covariances) == 2 else None))
        parts = [(covariance_root(rates.lyapunov(load)), owners) for load, owners in loads]
        return parts, np.asarray(sum(load for load, _ in loads))

    def _fed_back(self, terms: Sequence[int], load: Array) -> Array:
        """The load Q = `load` + Π L Q."""
        lyapunov = self.modes.rates.lyapunov
        first = lyapunov(load)
        variances = np.abs(first.diagonal()) + np.abs(lyapunov(self._load(terms, first)).diagonal())
        if not variances.any():
            return load
        sizes = np.sqrt(np.maximum(variances, _LEAST_SCALE * variances.max()))
        scale = np.outer(sizes, sizes)

        def left_side(flat: Array) -> Array:
            return flat - (lyapunov(self._load(terms, scale * flat.reshape(scale.shape))) / scale).ravel()

        operator = LinearOperator((first.size, first.size), left_side, dtype=first.dtype)
        right = (first / scale).ravel()
        flat, failed = gmres(operator, right, rtol=_RESIDUAL, restart=KRYLOV_VECTORS, maxiter=_RESTARTS)
        if failed and (residual := np.linalg.norm(left_side(flat) - right) / np.linalg.norm(right)) > _FINE_GAIN:
            warn_accuracy(
                f"The equation of the second moment keeps a residual of {100 * residual:.2g} %, so the variance may be "
                "off by more than that. The noise that multiplies u is close to making it grow: compare with `march`."
            )
        return load + self._load(terms, scale * flat.reshape(scale.shape))

    @cached_property
    def _leading(self) -> tuple[float, Array]:
        """The gain, and its covariance."""
        lyapunov, terms = self.modes.rates.lyapunov, list(self._products)

        def amplified(flat: Array) -> Array:
            return lyapunov(self._load(terms, flat.reshape(self._rank, self._rank))).ravel()

        vector = amplified(lyapunov(np.eye(self._rank)))
        if not vector.any():
            return 0.0, np.zeros((self._rank, self._rank))
        vector /= np.abs(vector).max()
        if self._rank == 1:
            return float(np.abs(amplified(vector)[0])), np.ones((1, 1))
        operator = LinearOperator((vector.size, vector.size), amplified, dtype=vector.dtype)
        for tolerance, kept in ((_ROUGH_GAIN, KRYLOV_VECTORS // 3), (_FINE_GAIN, KRYLOV_VECTORS)):
            values, vectors = eigs(operator, 1, which="LR", v0=vector, ncv=min(kept, vector.size), tol=tolerance)
            covariance = vectors.reshape(self._rank, self._rank)
            covariance = covariance * np.trace(covariance).conj()
            covariance = covariance if np.iscomplexobj(vector) else covariance.real
            gain, vector = float(values[0].real), covariance.ravel()
            if not _CLOSE_TO_ONE[0] < gain < _CLOSE_TO_ONE[1]:
                break
        return gain, (covariance + covariance.conj().T) / 2


def _congruent(matrix: Array, covariance: Array) -> Array:
    """The covariance of `matrix` times its leading variables."""
    used = matrix[:, : len(covariance)]
    return used @ covariance @ used.conj().T
