"""The a priori bounds against dense references and closed forms."""

import math

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, svdvals
from scipy.special import gammainc, polygamma
from skfem.models import laplace, mass

import fechaos as fc

LINE = skfem.MeshLine(np.linspace(0, 1, 7)).with_boundaries({"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1})
SQUARE = skfem.MeshTri().refined(4)


def weighted(basis, field):
    return skfem.BilinearForm(lambda u, v, w: field(w.x) * u * v).assemble(basis).toarray()


def load(basis, field):
    return skfem.LinearForm(lambda v, w: field(w.x) * v).assemble(basis)


def cosine(level, swing):
    return lambda x: level + swing * np.cos(np.pi * x[0])


class Case:
    """A rod with two white noises and every kind of data, as a problem and as dense matrices."""

    def __init__(self, numbers, present, fixed_left, pace):
        self.reaction, self.velocity = 2 * numbers[0], 0.5 * numbers[1]
        self.multipliers = [cosine(*numbers[2:4]), cosine(*numbers[4:6])]
        self.initial, self.source, self.additive = (cosine(on * numbers[6], on * numbers[7]) for on in present[:3])
        self.flux, self.edge = present[3] * numbers[8], present[4] * numbers[9]
        self.fixed_left, self.pace = fixed_left, pace

    def pulse(self, t):
        return math.cos(self.pace * t)

    def problem(self):
        def paced(field):
            return (lambda x, t: field(x) * self.pulse(t)) if self.pace else field

        return fc.Problem(
            LINE,
            diffusion=0.2,
            velocity=self.velocity,
            reaction=paced(cosine(self.reaction, 0)),
            source=paced(self.source),
            initial=self.initial,
            neumann={"right": self.flux},
            dirichlet={"left": paced(cosine(self.edge, 0))} if self.fixed_left else None,
            terms=[
                fc.Term(fc.White(), multiplier=paced(self.multipliers[0]), additive=self.additive),
                fc.Term(fc.White(), multiplier=self.multipliers[1], additive=paced(self.additive)),
            ],
        )

    def truth(self, t_end, degree):
        """From Lyapunov equations: one for each degree, one for the first noise alone, and one for everything."""
        basis = skfem.Basis(LINE, skfem.ElementLineP1())
        gram, size = mass.assemble(basis).toarray(), basis.N
        free = slice(int(self.fixed_left), None)
        inverse = np.zeros_like(gram)
        inverse[free, free] = np.linalg.inv(gram[free, free])
        carried = skfem.BilinearForm(lambda u, v, w: u.grad[0] * v).assemble(basis).toarray()
        steady = inverse @ (-0.2 * laplace.assemble(basis).toarray() - self.velocity * carried)
        noises = [inverse @ weighted(basis, field) for field in self.multipliers]
        source, additive = (inverse @ load(basis, field) for field in (self.source, self.additive))
        edge = self.fixed_left * self.edge * (np.eye(size)[0] - inverse @ gram[0])

        def rates(t, state):
            mean, moments, pulse = state[:size], state[size:].reshape(-1, size, size), self.pulse(t)
            drift = steady + self.reaction * pulse * inverse @ gram
            operators = [pulse * noises[0], noises[1]]
            kicks = [operators[0] @ mean + additive, operators[1] @ mean + pulse * additive]
            fresh = [np.outer(kick, kick) for kick in kicks]
            passed = [operator @ moments @ operator.T for operator in operators]
            change = drift @ moments + moments @ drift.T
            change[0] += sum(fresh) + passed[0][0] + passed[1][0]
            change[1] += fresh[0] + passed[0][1]
            change[2] += sum(fresh)
            change[3:] += (passed[0] + passed[1])[2:-1]
            forcing = pulse * source + self.flux * inverse[-1] - self.pace * math.sin(self.pace * t) * edge
            return np.append(drift @ mean + forcing, change)

        start = self.initial(LINE.p)
        start[0] = self.edge if self.fixed_left else start[0]
        state = np.append(start, np.zeros((degree + 3) * size**2))
        end = solve_ivp(rates, (0, t_end), state, method="DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
        whole, first, *by_degree = np.einsum("kij,ij->k", end[size:].reshape(-1, size, size), gram)
        return np.array([end[:size] @ gram @ end[:size] + whole, whole - sum(by_degree[:degree]), whole - first])


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.builds(
        Case,
        st.lists(st.integers(-10, 10).map(lambda n: n / 10), min_size=10, max_size=10),
        st.lists(st.booleans(), min_size=5, max_size=5),
        st.booleans(),
        st.sampled_from([0, 0, 0, 0, 7]),
    ),
    st.sampled_from([0.02, 0.4, 1.5]),
    st.integers(0, 3),
)
def test_the_true_errors_never_exceed_the_bounds(case, t_end, degree):
    bounds = fc.error_bounds(case.problem(), t_end, degree=degree, noises=1)
    truth = case.truth(t_end, degree)
    assert np.all(truth <= np.array([bounds.mean_square, bounds.degree, bounds.noises]) + 1e-8 * truth[0] + 1e-12)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.one_of(
        st.builds(fc.OrnsteinUhlenbeck, st.floats(0.01, 10)),
        st.builds(fc.Fractional, st.floats(0.5, 0.99)),
        st.builds(fc.Exponential, st.floats(0.01, 10)),
        st.just(fc.Volterra(lambda t, s: 1 + t - s)),
    ),
    st.floats(0.1, 3),
    st.integers(0, 5),
)
def test_coloured_noises_against_the_lognormal_law(noise, t_end, degree):
    terms = [fc.Term(noise, multiplier=0.6), fc.Term(noise, multiplier=-0.3)]
    problem = fc.Problem(LINE, reaction=-1.0, initial=2.0, terms=terms)
    bounds = fc.error_bounds(problem, t_end, degree=degree, noises=1)
    spread = 0.45 * noise.covariance(t_end, t_end)
    mean_square = 4 * math.exp(spread - 2 * t_end)
    assert mean_square <= bounds.mean_square
    assert mean_square * gammainc(degree + 1, spread) <= bounds.degree
    assert mean_square * -math.expm1(-spread / 5) <= bounds.noises


@pytest.mark.parametrize("mesh", [LINE, SQUARE], ids=["dense", "sparse"])
@pytest.mark.parametrize("reaction", [-3.0, 0.0, 2.0])
def test_the_bounds_are_sharp_for_lognormal_white_noise(mesh, reaction):
    terms = [fc.Term(fc.White(), multiplier=0.2), fc.Term(fc.White(), multiplier=0.1)]
    bounds = fc.error_bounds(fc.Problem(mesh, reaction=reaction, initial=1, terms=terms), 2.0, degree=3, noises=1)
    mean_square = math.exp(4 * reaction + 0.1)
    assert 1 <= bounds.mean_square / mean_square < 1 + 1e-6
    assert 1 <= bounds.degree / (mean_square * gammainc(4, 0.1)) < math.exp(0.1)
    assert 1 <= bounds.noises / (mean_square * -math.expm1(-0.02)) < math.exp(0.02)
    assert bounds.degree == pytest.approx(mean_square * 0.1**4 / 24)
    assert (bounds.growth_rate, bounds.strength, bounds.tail) == pytest.approx((2 * reaction, 0.05, 0.01), abs=1e-6)


def test_the_bounds_are_sharp_with_a_uniform_capacity():
    """4 du = −4 u dt + Σ b_l u dW_l is lognormal."""
    series = fc.Series(harmonic, lambda r: 0.25 * float(polygamma(1, r + 1)))
    problem = fc.Problem(LINE, capacity=4.0, reaction=-4.0, initial=1.0, terms=series)
    bounds, spread = fc.error_bounds(problem, 1.0, degree=1), math.pi**2 / 24 / 16
    assert bounds.mean_square == pytest.approx(math.exp(spread - 2))
    assert 1 <= bounds.degree / (math.exp(spread - 2) * gammainc(2, spread)) < math.exp(spread)


@pytest.mark.parametrize(
    "basis",
    [skfem.Basis(LINE, skfem.ElementLineP1()), skfem.Basis(skfem.MeshTet(), skfem.ElementTetP2())],
    ids=["line", "negative weights"],
)
@pytest.mark.parametrize("level", [0.05, 20.0])
def test_the_bounds_hold_with_a_capacity_that_varies(basis, level):
    capacity, multiplier = cosine(level, level / 3), cosine(0.6 * level, -0.1 * level)
    term = fc.Term(fc.White(), multiplier=multiplier, additive=level)
    problem = fc.Problem(basis, capacity=capacity, diffusion=0.1 * level, initial=1.0, terms=term)
    inverse = np.linalg.inv(weighted(basis, capacity))
    drift = -0.1 * level * inverse @ laplace.assemble(basis).toarray()
    noise, push = inverse @ weighted(basis, multiplier), inverse @ load(basis, cosine(level, 0))
    kick = noise.sum(axis=1) + push  # The mean stays 1.

    def rates(_, state):
        whole, first = state.reshape(2, basis.N, basis.N)
        both = np.array([whole, first])
        return np.ravel(drift @ both + both @ drift.T + np.outer(kick, kick) + [noise @ whole @ noise.T, 0 * first])

    end = solve_ivp(rates, (0, 0.5), np.zeros(2 * basis.N**2), rtol=1e-9, atol=1e-12).y[:, -1]
    whole, first = end.reshape(2, -1) @ mass.assemble(basis).toarray().ravel()
    bounds = fc.error_bounds(problem, 0.5, degree=1)
    assert 1 <= bounds.mean_square / (1 + whole) < 4
    assert 1 <= bounds.degree / (whole - first) < 20


def test_the_bounds_are_sharp_for_additive_noise_and_a_source():
    problem = fc.Problem(LINE, reaction=-1.0, source=3.0, terms=[fc.Term(fc.White(), additive=2.0)])
    bounds, variance = fc.error_bounds(problem, 1.0, degree=0, noises=0), -2 * math.expm1(-2)
    exact = (9 * math.expm1(-1) ** 2 + variance, variance, variance)
    assert (bounds.mean_square, bounds.degree, bounds.noises) == pytest.approx(exact)
    enough = fc.error_bounds(problem, 1.0, degree=1)
    assert enough.degree == enough.noises == 0


@pytest.mark.parametrize("data", [{"dirichlet": {"left": 1.0}}, {"neumann": {"left": 1.0}}, {"robin": (2.0, 1.0)}])
def test_boundary_data_give_bounds_that_do_not_grow_with_the_mesh(data):
    def bound(refinements):
        mesh = skfem.MeshLine().refined(refinements).with_boundaries({"left": lambda x: x[0] == 0})
        problem = fc.Problem(mesh, **data, terms=[fc.Term(fc.White(), multiplier=0.3)])
        return fc.error_bounds(problem, 1.0, degree=2).mean_square

    assert bound(11) == pytest.approx(bound(7), rel=0.01)
    assert 0.8 < bound(7) < 4


def test_the_constants_on_a_large_mesh_lie_just_above_the_dense_ones():
    form = skfem.BilinearForm(lambda u, v, w: (w.x[0] - 3 * w.x[1]) * u * v)
    terms = [fc.Term(fc.Fractional(0.75), operator=form), fc.Term(fc.White(), multiplier=lambda x: x[0] - 3 * x[1])]
    problem = fc.Problem(SQUARE, diffusion=0.1, reaction=lambda x: 30 * x[0], dirichlet=0.0, terms=terms)
    bounds = fc.error_bounds(problem, 4.0, degree=2)
    basis = problem.basis
    inner = np.ix_(*[basis.complement_dofs(basis.get_dofs())] * 2)
    gram = mass.assemble(basis).toarray()[inner]
    drift = (weighted(basis, lambda x: 30 * x[0]) - 0.1 * laplace.assemble(basis).toarray())[inner]
    root = np.linalg.inv(np.linalg.cholesky(gram))
    norm = svdvals(root @ form.assemble(basis).toarray()[inner] @ root.T)[0]
    assert 0 <= bounds.growth_rate - 2 * eigh(drift, gram, eigvals_only=True)[-1] < 1e-3
    assert norm <= bounds.operator_norms[0] < 1.001 * norm
    assert norm <= bounds.operator_norms[1] <= 3
    assert bounds.noise_norms == pytest.approx((math.sqrt(3), 1))


@pytest.mark.parametrize(
    "shape",
    [
        lambda t: math.sin(5 * t),
        lambda t: math.sin(256 * math.pi * t),
        lambda t: math.exp(-(((t - 0.37) / 0.01) ** 2)),
        lambda t: 1 - 4 * abs(t - 0.4321) * (1 - t),
    ],
)
def test_coefficients_that_vary_count_with_their_supremum(shape):
    terms = [fc.Term(fc.White(), multiplier=lambda x, t: shape(t))]
    bounds = fc.error_bounds(fc.Problem(LINE, reaction=lambda x, t: shape(t), terms=terms), 1.0, degree=1)
    assert 1 <= bounds.operator_norms[0] < 4
    assert 2 <= bounds.growth_rate < 8


def test_a_jump_in_the_dirichlet_data_is_counted():
    problem = fc.Problem(LINE, dirichlet=lambda x, t: 1.0 * (t > 0.3))
    assert 1 <= fc.error_bounds(problem, 2.0, degree=1).mean_square < 1.01


def harmonic(number):
    return fc.Term(fc.White(), multiplier=0.5 / (number + 1))


@pytest.mark.parametrize("noises", [None, 0, 3, 40])
def test_a_series_counts_with_its_tail(noises):
    series = fc.Series(harmonic, lambda r: 0.25 * float(polygamma(1, r + 1)))
    bounds = fc.error_bounds(fc.Problem(LINE, initial=1.0, terms=series), 1.0, degree=2, noises=noises)
    assert bounds.mean_square == pytest.approx(math.exp(math.pi**2 / 24))
    assert bounds.noises == pytest.approx(0 if noises is None else bounds.mean_square * series.tail(noises))


def with_term(noise=None, **parts):
    return {"terms": [harmonic(0), fc.Term(noise or fc.White(), **parts)]}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (with_term(fc.Fractional(0.3), multiplier=1.0), "hurst < 1/2"),
        (with_term(fc.Gaussian(fc.Fractional(0.3).covariance), additive=1.0), "rougher than white"),
        (with_term(transport=0.1), "term 1 has transport"),
        (with_term(operator=laplace), "derivative"),
        (with_term(operator=skfem.BilinearForm(lambda u, v, w: u.grad[0] * v)), "derivative"),
        (with_term(operator=laplace.assemble(skfem.Basis(LINE, skfem.ElementLineP1()))), "derivative"),
        (with_term(operator={"left": mass}), "boundary"),
        (with_term(additive=fc.Expansion({((0, 0),): 1.0})), "additive of term 1 is an Expansion"),
        ({"initial": fc.Expansion({((0, 0),): 1.0}), "terms": [harmonic(0)]}, "initial is an Expansion"),
        ({"source": fc.Expansion({((0, 0),): 1.0}), "terms": [harmonic(0)]}, "source is an Expansion"),
        ({"terms": fc.Series(harmonic)}, "no tail"),
        ({"terms": fc.Series(harmonic, lambda r: 1e-3)}, "alone have"),
        ({"terms": fc.Series(harmonic, lambda r: math.nan)}, "finite"),
        ({"terms": fc.Series(lambda n: fc.Term(fc.White(), additive=0.5**n), lambda r: 0.0)}, "additive"),
    ],
)
def test_a_failed_assumption_is_named(given, cause):
    with pytest.raises(fc.InputError, match=cause):
        fc.error_bounds(fc.Problem(LINE, **given), 1.0, degree=2, noises=1)


@pytest.mark.parametrize("changes", [{"t_end": 0}, {"degree": -1}, {"noises": 1.5}, {"problem": LINE}])
def test_bad_arguments_are_refused(changes):
    with pytest.raises(fc.InputError, match="must be"):
        fc.error_bounds(**{"problem": fc.Problem(LINE), "t_end": 1.0, "degree": 1, **changes})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", [{"initial": 1.0}, {"source": 1.0}, {}])
@pytest.mark.parametrize(("reaction", "multiplier"), [(0.0, 100.0), (1e6, 1.0)])
def test_overflow_gives_infinity_and_never_nan(data, reaction, multiplier):
    problem = fc.Problem(LINE, **data, reaction=reaction, terms=[fc.Term(fc.White(), multiplier=multiplier)])
    bounds = fc.error_bounds(problem, 1.0, degree=300)
    assert (bounds.mean_square, bounds.degree, bounds.noises) == ((math.inf, math.inf, 0) if data else (0, 0, 0))


def test_the_print_gives_the_numbers_and_their_limits():
    problem = fc.Problem(LINE, initial=1.0, terms=[fc.Term(fc.Gaussian(np.minimum), multiplier=1.0)])
    text = str(fc.error_bounds(problem, 1.0, degree=1))
    assert all(part in text for part in ("2.718", "1.359", "time modes", "not proved"))
