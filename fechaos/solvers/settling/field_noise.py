"""The loads of a term whose noise is a field in space, at the mean and for a fluctuation about it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.noise_sites import SiteData, site_data
from fechaos.fem.assembly import AssembledTerm
from fechaos.linalg.roots import covariance_root
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

_PAIR_BYTES = 40.0  # for two quadrature points: their covariance, and complex products with it


@dataclass(frozen=True)
class FieldProduct:
    """The independent `noises` of a field that multiplies u."""

    noises: list[SiteData]

    def load_covariance(self, covariance: Array) -> Array:
        """What a fluctuation adds, given its covariance on all degrees of freedom."""
        loads = (
            noise.sites.load_covariance(noise.values.constant, np.zeros(noise.sites.count), covariance)
            for noise in self.noises
        )
        return np.asarray(sum(loads))


def sizes_at(data: SiteData, mean: Array) -> Array:
    """The size of a constant noise at its sites, where u is at its `mean`."""
    return data.offsets.constant + data.of_mean * (data.values.constant @ mean)


def field_loads(term: AssembledTerm, mean: Array, spread: sp.csr_matrix) -> tuple[Array, FieldProduct | None]:
    """Columns whose outer products sum to the covariance of the load at the `mean`, and what a fluctuation adds."""
    assert term.field is not None
    if term.field.is_additive:
        return _root(spread.T @ term.field.load_covariance() @ spread), None
    noises = site_data(term, sp.csr_matrix(spread.T))
    sites = noises[0].sites
    what = f"A multiplier with space at {sites.points:,} points"
    require_memory(_PAIR_BYTES * sites.pairs, what, "Use a coarser mesh.")
    unmultiplied = sp.csr_matrix((sites.count, 1))
    covariance = sites.load_covariance(unmultiplied, sizes_at(noises[0], mean), np.zeros((1, 1)))
    return _root(covariance), FieldProduct(noises)


def _root(covariance: sp.csr_matrix | Array) -> Array:
    return covariance_root(covariance if isinstance(covariance, np.ndarray) else covariance.toarray())
