"""Dirichlet values with noise, u = g + Σ f_l dX_l/dt.

The value g moves to the right-hand side, as without noise. The rest, y = u − g, is an unknown that follows the noise
with a short lag ε. Its rows of the equation are

    D y' = (D / ε) (Σ f_l dX_l/dt − y),

for a lumped capacity D. All other rows keep their columns, so they see y as any Dirichlet value. The mean of y is zero,
whatever g does. Of a variance the lag costs about ε over the shortest time that matters: the correlation time of
the noise, or for a flux that of the fastest mode of the mesh. Since ε depends on the run, the rows are assembled
without the 1 / ε and without the y on the right, and the discretisation adds those.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.fem.data.terms import Term
from fechaos.fem.forms.assembled import Assembled
from fechaos.fem.forms.boundary import by_boundary, constrained_dofs, dirichlet_owners, scattered
from fechaos.fem.forms.builder import Builder
from fechaos.fem.integration.region import Region
from fechaos.noise.processes import forcing_time
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array


class NoisyValues:
    """The `dofs` whose values `terms` disturb. `weights` is D there and zero elsewhere.

    `correlation_time` is the shortest of those noises.
    """

    def __init__(self, builder: Builder, dirichlet: Any, terms: list[Term], capacity: Any) -> None:
        self._builder = builder
        self._names = list(dirichlet) if isinstance(dirichlet, Mapping) else []
        terms = [term for term in terms if term.dirichlet is not None]
        self._is_settled = bool(terms)
        self._owners = dirichlet_owners(builder, dirichlet if terms else None)
        noisy = np.zeros(builder.basis.N, bool)
        for term in terms:
            for name, label, _ in by_boundary("A term's dirichlet", term.dirichlet):
                noisy[self._dofs_of(name, label)] = True
        self.dofs = np.flatnonzero(noisy)
        self.correlation_time = min((forcing_time(term.noise) or np.inf for term in terms), default=np.inf)
        self.weights = np.zeros(len(noisy))
        self._others = sp.diags(1.0 - noisy, format="csr")
        if len(self.dofs):
            # Sums of absolute entries keep the symmetric part of the capacity positive definite.
            self.weights[self.dofs] = abs(capacity[self.dofs]) @ np.ones(len(noisy))

    def cleared(self, datum: Assembled) -> Assembled:
        """A matrix or a vector with zeros in these rows."""
        return Assembled.linear_in(datum, lambda value: self._others @ value) if len(self.dofs) else datum

    def capacity(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """`matrix` with D in these rows."""
        return self._others @ matrix + sp.diags(self.weights, format="csr") if len(self.dofs) else matrix

    def load(self, term: Term, suffix: str) -> Assembled | None:
        """D f"""
        loads = []
        for name, label, value in by_boundary(f"dirichlet {suffix}", term.dirichlet):
            if not self._is_settled:
                raise _beyond_first_term(label)
            dofs = self._dofs_of(name, label)
            if not len(dofs):
                warn_accuracy(
                    f"{label} has no effect: later entries of the problem's dirichlet cover that whole boundary. "
                    "Put the noise on one of those."
                )
                continue
            if not self.weights[dofs].all() or (forcing_time(term.noise) or np.inf) < self.correlation_time:
                raise _beyond_first_term(label)
            values = self._builder.nodal_values(label, value, dofs, partial(self._builder.boundary, name, label))
            loads.append((dofs, values))
        values_of_all = scattered(len(self.weights), loads)
        return None if values_of_all is None else Assembled.linear_in(values_of_all, partial(np.multiply, self.weights))

    def boundaries(self, term: Term) -> list[Region]:
        """Those whose values `term` disturbs."""
        names = [name for name, _, _ in by_boundary("dirichlet", term.dirichlet)]
        if None in names:
            names = self._names or [None]
        return [self._builder.boundary(name, "A term's dirichlet") for name in names]

    def _dofs_of(self, name: Any, label: str) -> Array:
        """Those of a boundary, less the corners that a later entry of the problem's own data has taken."""
        held = self._owners >= 0
        dofs = np.flatnonzero(held) if name is None else constrained_dofs(self._builder, name)
        if not len(dofs) or not held[dofs].all():
            raise InputError(
                f"{label} adds noise to a Dirichlet value, but the problem does not have one all over that boundary. "
                "Give Problem(dirichlet=...) its mean there, even if that is 0."
            )
        names = list(map(str, self._names))
        return np.flatnonzero(self._owners == names.index(str(name))) if str(name) in names else dofs


def _beyond_first_term(label: str) -> InputError:
    return InputError(
        f"{label} goes beyond term 0 of its Series, which settles the boundaries that have noisy values and their "
        "shortest correlation time. Name all those boundaries in term 0, or give the terms as a list."
    )
