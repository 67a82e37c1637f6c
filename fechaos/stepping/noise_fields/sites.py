"""The load of a noise, as a sum over the sites where it acts: T ((E y + g) ∘ X).

E y + g is the size of the term at each site, for the fluctuation y of u about its mean, and T sums such values into a
load. The sites of a field are its quadrature points, once for each component of u. A term without `space` has one value
of X for all its sites, which are the rows of B u + G.

So if y has the covariance P, and X the covariance W, that of the load is T ((E P Eᵀ + g gᵀ) ∘ W) Tᵀ.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.simd.compile import kernel
from fechaos.linalg.simd.lanes import LANES, load, multiply_add, repeat, store
from fechaos.stepping.noise_fields.system import Root, mixed
from fechaos.support.types import Array

#: A CSR matrix for a kernel: where each row starts, and the column and value of each entry.
_Rows = tuple[Array, Array, Array]

_SIGNS = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1  # of the bits of each byte
_NO_BYTES = np.zeros(0, np.uint8)


@dataclass(frozen=True, eq=False)
class Sites:
    """`tests` is T. X has a value for each of `points`, which the sites take in turn.

    Those are independent, or else `interpolation` times `root` times independent ones. With `takes_signs`, each load
    sums so many that random signs serve for normal values.
    """

    tests: sp.csr_matrix
    points: int
    root: Root | None = None
    interpolation: sp.csr_matrix | None = None
    takes_signs: bool = False

    @property
    def count(self) -> int:
        return int(self.tests.shape[1])

    @property
    def width(self) -> int:
        """The number of independent values behind X."""
        return self.points if self.root is None else self.root.width

    @property
    def pairs(self) -> int:
        """The number of entries of W that `load_covariance` holds."""
        return 0 if self.root is None else self.points**2

    @cached_property
    def by_site(self) -> sp.csr_matrix:
        """Tᵀ"""
        return sp.csr_matrix(self.tests.T)

    def field(self, independent: Array) -> Array:
        """X at the points."""
        return independent if self.root is None else self.interpolation @ self.root.apply(independent)

    def load_covariance(self, values: sp.csr_matrix, sizes: Array, covariance: Array) -> Array:
        """For E = `values`, g = `sizes` and P = `covariance`."""
        if self.points == 1:
            matrix, pushed = self.tests @ values, self.tests @ sizes
            return matrix @ (matrix @ covariance.T).T + np.outer(pushed, pushed)
        total = np.zeros(2 * self.tests.shape[:1], covariance.dtype)
        if self.root is None:
            covariance = np.ascontiguousarray(covariance)
            _add_white_covariance(_rows(values), _rows(self.by_site), self.points, sizes, covariance, total)
            return total
        components = [slice(first, first + self.points) for first in range(0, self.count, self.points)]
        for one, other in product(components, repeat=2):
            products = values[one] @ (values[other] @ covariance.T).T
            products += np.outer(sizes[one], sizes[other])
            products *= self._covariance
            total += (self.by_site[other].T @ (self.by_site[one].T @ products).T).T
        return total

    @cached_property
    def _covariance(self) -> Array:
        factor = self.field(np.eye(self.width))
        return factor @ factor.T


@dataclass(frozen=True, eq=False)
class SiteNoise:
    """One noise on a time grid. In each step, E is the sum of `values` with that row of `value_weights`.

    Likewise g is a sum of `offsets`, plus that of `mean_values` times the mean, if there are any.
    The increments in time have the covariance time_rootᵀ time_root. None stands for white noise.
    """

    sites: Sites
    values: list[sp.csr_matrix]
    mean_values: list[sp.csr_matrix]
    value_weights: Array
    offsets: Array
    offset_weights: Array
    time_root: Array | None = None

    @property
    def entries(self) -> int:
        """The products in the load of one path."""
        return sum(values.nnz + self.sites.tests.nnz + 2 * self.sites.count for values in self.values)

    def sizes(self, step: int, mean: Array) -> Array:
        """g"""
        sizes = self.offset_weights[step] @ self.offsets
        for weight, values in zip(self.value_weights[step], self.mean_values, strict=False):
            sizes += weight * (values @ mean)
        return sizes

    def load_covariance(self, step: int, mean: Array, covariance: Array) -> Array:
        values = self.values[0] if self._is_constant else mixed(self.values, self.value_weights[step])
        return self.sites.load_covariance(values, self.sizes(step, mean), covariance)

    def add_load(self, loads: Array, step: int, sizes: Array, states: Array, noise: Array, scale: float) -> None:
        """Add `scale` times the load of each path, which is a column of `states` and of the independent `noise`.

        All three arrays are C-contiguous, and the paths are a multiple of `LANES`. With `takes_signs`, `noise` may
        instead be bytes, whose bits are the signs of eight paths.
        """
        sites, tests = self.sites, _rows(self.sites.by_site)
        field, signs = (_SIGNS, noise) if noise.dtype == np.uint8 else (sites.field(noise), _NO_BYTES)
        for weight, values in zip(self.value_weights[step], self.values, strict=True):
            _add_loads(_rows(values), tests, scale * weight, scale * sizes, states, sites.points, field, signs, loads)
            sizes = 0.0 * sizes

    @cached_property
    def _is_constant(self) -> bool:
        return len(self.values) == 1 and bool(np.all(self.value_weights == 1))


def _rows(matrix: sp.csr_matrix) -> _Rows:
    return matrix.indptr, matrix.indices, matrix.data


@kernel
def _add_white_covariance(
    values: _Rows, tests: _Rows, points: int, sizes: Array, covariance: Array, total: Array
) -> None:
    """W couples only the sites of one point."""
    value_starts, value_columns, value_entries = values
    test_starts, test_rows, test_entries = tests
    for site in range(len(sizes)):
        for other in range(site % points, len(sizes), points):
            moment = sizes[site] * sizes[other]
            for i in range(value_starts[site], value_starts[site + 1]):
                for j in range(value_starts[other], value_starts[other + 1]):
                    moment += value_entries[i] * covariance[value_columns[i], value_columns[j]] * value_entries[j]
            for i in range(test_starts[site], test_starts[site + 1]):
                for j in range(test_starts[other], test_starts[other + 1]):
                    total[test_rows[i], test_rows[j]] += test_entries[i] * moment * test_entries[j]


@kernel
def _add_loads(
    values: _Rows,
    tests: _Rows,
    weight: float,
    sizes: Array,
    states: Array,
    points: int,
    field: Array,
    signs: Array,
    loads: Array,
) -> None:
    value_starts, value_columns, value_entries = values
    test_starts, test_rows, test_entries = tests
    paths = loads.shape[1]
    for site in range(len(sizes)):
        point = site % points
        for first in range(0, paths, LANES):
            size = repeat(sizes[site])
            # Unsigned indices spare Numba's test for negative ones.
            for entry in range(np.uint64(value_starts[site]), np.uint64(value_starts[site + 1])):
                state = load(states, value_columns[entry] * paths + first)
                size = multiply_add(size, repeat(weight * value_entries[entry]), state)
            drawn = point * paths + first
            drawn = LANES * np.int64(signs[drawn // LANES]) if len(signs) else drawn
            pushed = multiply_add(repeat(0.0), size, load(field, drawn))
            for entry in range(np.uint64(test_starts[site]), np.uint64(test_starts[site + 1])):
                place = test_rows[entry] * paths + first
                store(loads, place, multiply_add(load(loads, place), repeat(test_entries[entry]), pushed))
