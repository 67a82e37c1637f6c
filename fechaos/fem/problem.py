"""The equation as users state it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
import skfem

from fechaos.fem.assembly import Assembly
from fechaos.fem.data.random_field import RandomField
from fechaos.fem.data.statement import Statement, Transfer
from fechaos.fem.data.terms import Expansion, Series, Term
from fechaos.fem.data.types import FieldLike, FormLike, OperatorLike, RobinLike
from fechaos.fem.integration.geometry import Geometry, geometry_of
from fechaos.fem.integration.traces import is_discontinuous, is_morley, parts_of
from fechaos.fem.integration.triple import Triple, as_basis
from fechaos.mesh.elements import leaf_elements
from fechaos.mesh.periodic_mesh import opened
from fechaos.mesh.skfem_internals import unbound_copy
from fechaos.support.errors import InputError
from fechaos.support.limits import listed

# What to write in place of keywords that newcomers try.
_INSTEAD = {
    "periodic": "It is the mesh that is periodic: pass fechaos.periodic(mesh, axes) as the domain.",
    "stabilize": "It is spelt stabilise.",
}


class Problem:
    """A linear parabolic stochastic PDE on a mesh.

        capacity du = (∇·(diffusion ∇u) − velocity·∇u + reaction u + operator u + source) dt
                      + Σ_l (multiplier_l u + transport_l·∇u + operator_l u + additive_l) ⋄ dX_l

    `domain` is a `skfem.Mesh` or a `skfem.CellBasis`. A field is a number, `f(x)`, `f(t)`, `f(x, t)`, a `TimeSeries`,
    an array with a value for each degree of freedom or cell, or a dict from subdomain name to field.

    `dirichlet` and `neumann` (the inward flux) map boundary names to fields, and `robin` maps them to
    `(h, ambient)`; a lone value means the whole boundary. Elsewhere there is no flux.
    `terms` is a list of `Term`, or a `Series`. `initial` may be a `RandomField`.

    `capacity` is positive and constant in time. `stabilise=True` upwinds the equation along the velocity (SUPG).

    All that does not depend on time is checked and assembled here, so a problem cannot be changed afterwards.
    It pickles if its fields do, and is assembled again when it is loaded.

    ⋄ is each term's `product`: by default Wick's, which leaves the mean as it is without noise. A coefficient that
    really fluctuates needs `Term(..., product="ordinary")`.

    Args:
        diffusion: a positive scalar field, or a tensor of shape (dim, dim).
        velocity: a vector field, with its dim components first.
        reaction: the rate of growth, so negative for decay.
        operator: a `skfem.BilinearForm` or a sparse matrix: the weak form of what is added to the right-hand side.
        source: a field or a `skfem.LinearForm`.

    Examples:
        >>> import skfem, fechaos as fc
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), diffusion=45.0, robin=(500.0, 80.0))
        >>> problem.triple.mass.shape
        (5, 5)
    """

    __slots__ = ("_assembly", "_basis", "_statement", "_triple")

    def __init__(
        self,
        domain: skfem.Mesh | skfem.CellBasis,
        *,
        capacity: FieldLike = 1.0,
        diffusion: FieldLike = 1.0,
        velocity: FieldLike | None = None,
        reaction: FieldLike | None = 0.0,
        operator: OperatorLike | None = None,
        source: FieldLike | FormLike | Expansion | None = 0.0,
        initial: FieldLike | Expansion | RandomField = 0.0,
        dirichlet: FieldLike | None = None,
        neumann: FieldLike | None = None,
        robin: RobinLike | None = None,
        terms: Term | Iterable[Term] | Series = (),
        stabilise: bool = False,
        **unknown: NoReturn,
    ) -> None:
        for name in unknown:
            raise TypeError(f"Problem() got an unexpected keyword argument {name!r}. {_INSTEAD.get(name, '')}".strip())
        if not isinstance(stabilise, bool | np.bool_):
            raise InputError(f"stabilise must be True or False; got {stabilise!r:.60}.")
        if isinstance(terms, Term):
            terms = [terms]
        if not isinstance(terms, Series | Iterable) or isinstance(terms, str | Mapping):
            raise InputError(f"terms must be a list of fechaos.Term, or a fechaos.Series; got {terms!r:.60}.")
        terms = terms if isinstance(terms, Series) else tuple(listed("terms", terms))
        drift = diffusion, velocity, reaction, operator
        statement = Statement(capacity, *drift, source, initial, dirichlet, neumann, robin, terms, stabilise)
        self._basis = as_basis(domain)
        if operator is None:
            _require_continuous(self._basis.elem)
        self._triple = Triple(self._basis)
        self._assembly = Assembly(self._triple.region, statement)
        self._statement = statement.snapshot()

    def __reduce__(self) -> tuple[Any, ...]:
        basis = self._basis
        if not any(isinstance(leaf, skfem.ElementGlobal) for leaf in leaf_elements(basis.elem)):
            return _stated, (basis, geometry_of(basis), self._statement)
        # A global element keeps lambdas once it is used, so its basis is built again.
        element = unbound_copy(basis.elem)
        recipe = partial(skfem.CellBasis, basis.mesh, element, basis.mapping, quadrature=basis.quadrature)
        return _stated, (recipe, geometry_of(basis), self._statement)

    @property
    def basis(self) -> skfem.CellBasis:
        """The finite element basis."""
        return self._basis

    @property
    def triple(self) -> Triple:
        """The normal triple: `.mass`, `.stiffness` and `.norm(v, "H1" | "L2" | "H-1")`."""
        return self._triple

    @property
    def terms(self) -> tuple[Term, ...] | Series:
        """The noise terms."""
        return self._assembly.terms

    def __repr__(self) -> str:
        count = self._assembly.term_count
        terms = "a series of terms" if count is None else f"{count} {'term' if count == 1 else 'terms'}"
        return f"<Problem: {self._basis.N} degrees of freedom, {type(self._basis.elem).__name__}, {terms}>"


def _require_continuous(element: skfem.Element) -> None:
    for part in parts_of(element):
        if is_discontinuous(part) or is_morley(part):
            raise InputError(
                f"{type(part).__name__} is discontinuous, so diffusion would not pass rightly between cells. "
                "Use a continuous element, or give the coupling as your own operator."
            )


def _stated(domain: skfem.CellBasis | partial[skfem.CellBasis], geometry: Geometry, statement: Statement) -> Problem:
    return Problem(geometry.weighted(domain() if isinstance(domain, partial) else domain), **vars(statement))


def restated(problem: Problem, domain: skfem.Mesh | skfem.CellBasis, transfer: Transfer | None = None) -> Problem:
    """The same equation, in the same geometry, on another basis, or with the same element on another mesh.

    Arrays over the mesh, matrices and the bases of forms go through `transfer`, and without one they are refused.
    """
    builder = problem._assembly.builder
    if isinstance(domain, skfem.Mesh) and type(problem.basis.elem) is not opened(domain).elem:
        domain = skfem.CellBasis(domain, unbound_copy(problem.basis.elem))
    statement = problem._statement.transferred(transfer, builder.dim, builder.cells.components)
    return _stated(as_basis(domain), builder.cells.geometry, statement)


def assembly_of(problem: object) -> Assembly:
    """The matrices of what a user passed as a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a fechaos.Problem; got {type(problem).__name__}.")
    return problem._assembly
