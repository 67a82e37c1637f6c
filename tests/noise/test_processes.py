"""The six noises: their values, their covariances, and what they refuse."""

import dataclasses
import math
import pickle
from decimal import Decimal, localcontext
from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import eigvalsh

from fechaos.noise.fractional import fractional_kernel
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Exponential, Fractional, Gaussian, OrnsteinUhlenbeck, Volterra, White
from fechaos.support.errors import AccuracyWarning, InputError

TIMES = np.array([0.0, 1e-7, 0.1, 0.35, 0.35001, 0.8, 2.0])


def matrix(noise, times=TIMES):
    return noise.covariance(times[:, None], times)


@pytest.mark.parametrize(
    ("make", "value", "other", "text"),
    [
        (OrnsteinUhlenbeck, 2, 3, "OrnsteinUhlenbeck(rate=2.0)"),
        (Fractional, np.float64(0.75), 0.3, "Fractional(hurst=0.75)"),
        (Exponential, 2, 3, "Exponential(correlation_time=2.0)"),
        (Gaussian, min, max, "Gaussian(min)"),
        (Volterra, min, max, "Volterra(min)"),
    ],
)
def test_noises_are_values(make, value, other, text):
    noise = make(value)
    assert repr(noise) == text
    assert len({noise, make(value), pickle.loads(pickle.dumps(noise)), make(other), White(), White()}) == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(noise, dataclasses.fields(noise)[0].name, other)


def test_kinds_differ_and_functions_need_no_hash():
    @dataclasses.dataclass
    class Scaled:
        size: float

        def __call__(self, s, t):
            return self.size * min(s, t)

    assert len({Gaussian(covariance=Scaled(2)), Gaussian(Scaled(2)), Volterra(kernel=Scaled(2))}) == 2
    assert OrnsteinUhlenbeck(2) != Exponential(2)


@pytest.mark.parametrize("make", [OrnsteinUhlenbeck, Fractional, Exponential, Gaussian, Volterra])
@pytest.mark.parametrize("value", [0, -1.0, math.nan, math.inf, "1", None, True])
def test_bad_parameters_are_refused(make, value):
    with pytest.raises(InputError, match="must be"):
        make(value)


@pytest.mark.parametrize("times", [(-1, 1), (math.nan, 1), ("a", 1), ([1, 2], [1, 2, 3])])
def test_bad_times_are_refused(times):
    with pytest.raises(InputError, match="s and t"):
        White().covariance(*times)


def exact_covariance(noise, s, t):
    """The textbook formulas, in enough digits to outlast their cancellation."""
    s, t = Decimal(s), Decimal(t)
    if isinstance(noise, OrnsteinUhlenbeck):
        b = Decimal(noise.rate)
        return ((-b * abs(t - s)).exp() - (-b * (t + s)).exp()) / (2 * b)
    if isinstance(noise, Fractional):
        return sum(sign * x ** Decimal(2 * noise.hurst) for sign, x in ((1, s), (1, t), (-1, abs(t - s)))) / 2
    theta = Decimal(noise.correlation_time)
    return min(s, t) + theta / 2 * ((-s / theta).exp() + (-t / theta).exp() - (-abs(t - s) / theta).exp() - 1)


@pytest.mark.parametrize("t_end", [1e-9, 1.0, 1e6])
@pytest.mark.parametrize(
    "noise",
    [make(value) for make in (OrnsteinUhlenbeck, Exponential) for value in (1e-9, 2.0, 1e9)]
    + [Fractional(0.01), Fractional(0.99)],
    ids=repr,
)
def test_no_digits_are_lost_at_extreme_parameters(noise, t_end):
    grid = t_end * TIMES
    with localcontext(prec=90):
        exact = np.array([[exact_covariance(noise, s, t) for t in grid] for s in grid])
        steps = np.diff(np.diff(exact, axis=0), axis=1).astype(float)
    np.testing.assert_allclose(matrix(noise, grid)[1:, 1:], exact.astype(float)[1:, 1:], rtol=1e-11, atol=1e-300)
    increments = increment_covariance(noise, grid)
    scale = np.sqrt(np.outer(steps.diagonal(), steps.diagonal()))
    np.testing.assert_allclose(increments.dot(np.eye(len(steps))) / scale, steps / scale, atol=1e-11)


@pytest.mark.parametrize("hurst", [0.03, 0.3, 0.5, 0.6, 0.75, 0.97])
@pytest.mark.parametrize("t_end", [1e-9, 1.0, 1e6])
def test_the_fractional_kernel_gives_fractional_brownian_motion(hurst, t_end):
    by_kernel = matrix(Volterra(partial(fractional_kernel, hurst)), t_end * TIMES)
    np.testing.assert_allclose(by_kernel, matrix(Fractional(hurst), t_end * TIMES), rtol=1e-7)


@pytest.mark.parametrize(("hurst", "printed"), [(0.6, 0.936), (0.75, 0.648), (0.9, 0.254)])
def test_the_papers_kernel_needs_its_exponent_reversed(hurst, printed):
    size = math.sqrt(2 * hurst * math.gamma(1.5 - hurst) / math.gamma(hurst + 0.5) / math.gamma(2 - 2 * hurst))

    def kernel(exponent, s):
        integral = quad(lambda u: (u / s) ** exponent, s, 1, weight="alg", wvar=(hurst - 1.5, 0))[0]
        return size * (hurst - 0.5) * integral

    assert quad(lambda s: kernel(0.5 - hurst, s) ** 2, 0, 1)[0] == pytest.approx(printed, abs=5e-4)
    for s in (0.01, 0.5, 0.99):
        assert fractional_kernel(hurst, 1.0, s) == pytest.approx(kernel(hurst - 0.5, s), rel=1e-8)


@pytest.mark.parametrize("rate", [1e-9, 2.0, 300.0, 1e6])
def test_the_papers_operator_gives_the_corrected_ornstein_uhlenbeck_covariance(rate):
    by_kernel = matrix(Volterra(lambda t, s: math.exp(-rate * (t - s))))
    np.testing.assert_allclose(by_kernel, matrix(OrnsteinUhlenbeck(rate)), atol=1e-7 * by_kernel.max(), rtol=0)


@pytest.mark.parametrize(
    ("kernel", "variance"),
    [
        (lambda t, s: 1, 1.0),
        (lambda t, s: (t - s) ** -0.45, 10.0),
        (lambda t, s: s**-0.4 * (t - s) ** -0.25, math.gamma(0.2) * math.gamma(0.5) / math.gamma(0.7)),
        (lambda t, s: math.log(t - s), 2.0),
        (lambda t, s: math.sin(40 * (t - s)), 0.5 - math.sin(80) / 160),
        (lambda t, s: 1.0 if t - s < 0.25 else 0.0, 0.25),
    ],
)
def test_kernels_against_closed_forms(kernel, variance):
    assert Volterra(kernel).covariance(1, 1) == pytest.approx(variance, rel=1e-8)


@pytest.mark.parametrize(
    "brownian",
    [
        min,
        np.minimum,
        lambda s, t: s if s < t else t,
        lambda s, t: np.min([s, t]),
        lambda s, t: math.fabs(min(s, t)),
        lambda s, t: (s + t - np.linalg.norm(s - t)) / 2,
        lambda s, t: 5 + min(s, t),
    ],
)
def test_functions_need_not_be_vectorised_nor_start_from_zero(brownian):
    increments = increment_covariance(Gaussian(brownian), TIMES)
    np.testing.assert_allclose(increments.dot(np.eye(6)), np.diag(np.diff(TIMES)), atol=1e-14)
    assert Gaussian(brownian).covariance(2, 3) - Gaussian(brownian).covariance(0, 0) == 2


def test_a_formula_that_loses_digits_is_still_accepted():
    noise = Gaussian(lambda s, t: (1e5 + np.exp(-((s - t) ** 2))) - 1e5)
    variance = increment_covariance(noise, np.linspace(0, 1, 401)).path_variance()[-1]
    assert variance == pytest.approx(2 - 2 / math.e, rel=1e-7)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (Gaussian(lambda s, t: s), "not symmetric"),
        (Gaussian(max), "not positive semidefinite"),
        (Gaussian(lambda s, t: abs(s - t)), "not positive semidefinite"),
        (Gaussian(lambda s, t: s**2.02 + t**2.02 - abs(s - t) ** 2.02), "not positive semidefinite"),
        (Gaussian(lambda s, t: float(abs(s - t) < 0.3)), "not positive semidefinite"),
        (Gaussian(lambda s, t: -min(s, t)), "negative"),
        (Gaussian(lambda s, t: np.sqrt(s - t)), "finite"),
        (Gaussian(lambda s, t: 1j * s), "real"),
        (Gaussian(lambda s, t: None), "one number"),
        (Gaussian(lambda s, t: "1"), "one number"),
        (Gaussian(lambda s: s), "two times"),
        (Volterra(lambda t, s: math.nan), "finite"),
        (Volterra(lambda t, s: (t - s) ** -0.5), "infinite variance"),
        (Volterra(lambda t, s: 1 / s), "infinite variance"),
    ],
)
def test_what_is_no_covariance_is_refused(noise, cause):
    with pytest.raises(InputError, match=cause):
        increment_covariance(noise, np.linspace(0, 1, 21))


def test_doubtful_covariances_warn():
    with pytest.warns(AccuracyWarning, match="jumps"):
        increment_covariance(Volterra(lambda t, s: 1.0 * (t - s < 0.337)), np.linspace(0, 1, 21))
    with pytest.warns(AccuracyWarning, match="rounding"):
        increment_covariance(Gaussian(lambda s, t: np.exp(-((s - t) ** 2))), np.linspace(0, 1e-9, 21))


@pytest.mark.parametrize("t_end", [0.2, 5.0])
@pytest.mark.parametrize(
    "noise",
    [White(), OrnsteinUhlenbeck(2), Fractional(0.5), Fractional(0.6), Fractional(0.9), Exponential(0.5)],
    ids=repr,
)
def test_operator_norms_are_bounds_and_not_loose(noise, t_end):
    steps = 1000
    dense = increment_covariance(noise, np.linspace(0, t_end, steps + 1)).dot(np.eye(steps))
    reached = eigvalsh(dense)[-1] * steps / t_end
    assert reached <= noise._operator_norm_squared(t_end) * (1 + 1e-12) <= 1.9 * reached
    assert reached <= Gaussian(noise.covariance)._operator_norm_squared(t_end) <= 1.02 * reached


@pytest.mark.parametrize(
    "noise",
    [
        Fractional(0.49),
        Gaussian(Fractional(0.49).covariance),
        Gaussian(lambda s, t: s * t + 1e-3 * Fractional(0.4).covariance(s, t)),
        Volterra(lambda t, s: (t - s) ** -0.1),
    ],
)
def test_rough_noises_have_no_operator_norm(noise):
    assert noise._operator_norm_squared(1.0) is None


def test_a_quadrature_error_that_spoils_a_covariance_is_removed(monkeypatch):
    grid = np.linspace(0, 1, 5)
    exact = np.outer(grid[1:], grid[1:])  # of X = t ξ, which has no room for a negative error
    monkeypatch.setattr("fechaos.noise.processes.kernel_covariance", lambda kernel, times: exact - 1e-5 * np.eye(4))
    increments = increment_covariance(Volterra(lambda t, s: pytest.fail("called")), grid)
    np.testing.assert_allclose(increments.dot(np.eye(4)), np.full((4, 4), 1 / 16), atol=2e-5)
