"""Computes the reference values of rod.py without fechaos. Run it as a script to print them.

In the orthonormal basis 1, √2 cos πx, √2 cos 2πx, … the rod is du = A u dt + B u ◇ dX, with a diagonal A and a
tridiagonal B. The mean is exp(tA) u(0). The second moment C = E u uᵀ comes from

- the Lyapunov equation C' = AC + CA + BCB, for white noise;
- a hierarchy of moment equations, for Ornstein–Uhlenbeck noise;
- a chaos expansion with many modes, for fractional noise.

Each function returns (∫ Var u dx, Var u at x = 0).
"""

import math
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.legendre import legvander
from scipy.linalg import expm, solve_triangular, toeplitz
from scipy.sparse.linalg import expm_multiply

COSINES = 10
OU_RATE = 2.0
# The number of time modes at degree 1, 2, … It must not rise, so that every index keeps its parents.
MODES_BY_DEGREE = (32, 32, 14, 8, 5, 3, 3, 2, 2, 2, 1, 1, 1, 1)

DRIFT = np.diag(-0.1 * (np.pi * np.arange(COSINES)) ** 2)
NEIGHBOURS = np.diag([0.6 / math.sqrt(2), *[0.3] * (COSINES - 2)], 1)
MULTIPLIER = 0.3 * np.eye(COSINES) + NEIGHBOURS + NEIGHBOURS.T
INITIAL = np.pad([1.0, 0.5 / math.sqrt(2)], (0, COSINES - 2))
AT_ORIGIN = np.array([1.0, *[math.sqrt(2)] * (COSINES - 1)])
LYAPUNOV = np.kron(DRIFT, np.eye(COSINES)) + np.kron(np.eye(COSINES), DRIFT) + np.kron(MULTIPLIER, MULTIPLIER)


def mean(t):
    return expm(t * DRIFT) @ INITIAL


def mean_at_origin(t):
    return float(AT_ORIGIN @ mean(t))


def _entry(second_moment, t):
    covariance = second_moment.reshape(COSINES, COSINES) - np.outer(mean(t), mean(t))
    return float(np.trace(covariance)), float(AT_ORIGIN @ covariance @ AT_ORIGIN)


def white(t):
    return _entry(expm(t * LYAPUNOV) @ np.kron(INITIAL, INITIAL), t)


def ornstein_uhlenbeck(t, windows=1, powers=10):
    """The noise starts again from zero in each of `windows` equal windows.

    C = E U Ūᵀ, where U is the S-transform of u along a circular complex copy Z of the noise: dU = AU dt + BU dZ,
    dZ = −bZ dt + dW, dW dW = 0 and dW dW̄ = dt. Itô's formula gives linear equations for m_jk = E Z^j Z̄^k U Ūᵀ.
    They are cut at j, k < `powers`.
    """
    # On the vector of Z^j U, the differential is `drift` dt + `diffusion` dW.
    same_power = sp.eye_array(powers)
    same_cosine = sp.eye_array(COSINES)
    power = sp.diags_array(np.arange(powers, dtype=float))
    drift = sp.kron(same_power, DRIFT) - OU_RATE * sp.kron(power, same_cosine)
    drift -= OU_RATE * sp.kron(sp.eye_array(powers, k=1), MULTIPLIER)
    diffusion = sp.kron(same_power, MULTIPLIER) + sp.kron(power @ sp.eye_array(powers, k=-1), same_cosine)
    generator = sp.csr_array(sp.kronsum(drift, drift) + sp.kron(diffusion, diffusion, format="csr"))
    generator.eliminate_zeros()

    second_moment = np.outer(INITIAL, INITIAL)
    for _ in range(windows):
        moments = np.pad(second_moment, (0, (powers - 1) * COSINES))
        moved = expm_multiply(t / windows * generator, moments.ravel())
        second_moment = moved.reshape(moments.shape)[:COSINES, :COSINES]
    return _entry(second_moment, t)


def _mode_increments(hurst, t, steps, modes):
    """E ΔX_i ξ_k, shape (steps, modes), where the ξ_k are the integrals of polynomials against dX, made orthonormal."""
    lags = np.abs(np.arange(-1, steps + 1) * t / steps) ** (2 * hurst)
    covariance = toeplitz(np.diff(lags, 2) / 2)
    polynomials = legvander((2 * np.arange(steps) + 1) / steps - 1, modes - 1)
    triangle = np.linalg.cholesky(polynomials.T @ covariance @ polynomials)
    return solve_triangular(triangle, polynomials.T @ covariance, lower=True).T


def _wick_products(modes_by_degree):
    """ξ_k ◇ H_β = √(β_k + 1) H_(β + k), as a matrix of these roots from β to β + k, and the k of each entry."""
    rows = {(): 0}
    starts, parents, roots, modes = [0, 0], [], [], []
    for degree, count in enumerate(modes_by_degree, 1):
        for index in combinations_with_replacement(range(count), degree):
            rows[index] = len(rows)
            for mode in sorted(set(index)):
                at = index.index(mode)
                parents.append(rows[index[:at] + index[at + 1 :]])
                roots.append(math.sqrt(index.count(mode)))
                modes.append(mode)
            starts.append(len(parents))
    return sp.csr_array((roots, parents, starts), shape=(len(rows), len(rows))), np.array(modes)


def fractional(hurst, t, steps=400, modes_by_degree=MODES_BY_DEGREE):
    """Strang splitting: half a step of diffusion, the Wick exponential of B ΔX, and the other half."""
    product, modes = _wick_products(modes_by_degree)
    roots = product.data.copy()
    half_step = np.exp(DRIFT.diagonal() * t / steps / 2)
    coefficients = np.zeros((product.shape[0], COSINES))
    coefficients[0] = INITIAL
    for increments in _mode_increments(hurst, t, steps, modes_by_degree[0]):
        product.data = roots * increments[modes]
        term = coefficients = coefficients * half_step
        for order in range(1, 5):  # The increments are below 0.03, so the fifth term is below 1e-9.
            term = product @ term @ (MULTIPLIER / order)
            coefficients = coefficients + term
        coefficients *= half_step
    return _entry(coefficients.T @ coefficients, t)


def entry(name, t):
    """What TABLE[name][t] should be."""
    if name == "white":
        return white(t)
    if name == "ou":
        return ornstein_uhlenbeck(t)
    return fractional({"smooth": 0.75, "rough": 0.3}[name], t)


def restarted():
    """∫ Var u dx at t = 8, if the Ornstein–Uhlenbeck noise starts again in each of 32 windows."""
    return ornstein_uhlenbeck(8.0, windows=32)[0]


def main():
    for name, last_times in {"white": [8], "ou": [8], "smooth": [2], "rough": []}.items():
        for t in [0.25, 0.5, 1, *last_times]:
            integrated, at_origin = entry(name, t)
            print(f"{name:6} t = {t:<4} {integrated:.6f} {at_origin:.6f}", flush=True)
    print(f"mean at x = 0, t = 1: {mean_at_origin(1.0):.6f}")
    print(f"restarted: {restarted():.6f}")


if __name__ == "__main__":
    main()
