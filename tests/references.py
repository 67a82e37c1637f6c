"""Independent answers, from dense matrices that scikit-fem assembles."""

import numpy as np
import skfem
from scipy.integrate import solve_ivp
from skfem.helpers import dot, grad


def weighted_mass(basis, weight=lambda x: 1.0):
    return skfem.BilinearForm(lambda u, v, w: weight(w.x) * u * v).assemble(basis).toarray()


def stiffness(basis):
    return skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v))).assemble(basis).toarray()


def derivative(basis, weight=lambda x: 1.0):
    return skfem.BilinearForm(lambda u, v, w: weight(w.x) * u.grad[0] * v).assemble(basis).toarray()


def white_noise_moments(mass, drift, operators, initial, times, source=None, additive=None):
    """(mean, variance) at each time, from C' = AC + CAᵀ + Σ B C Bᵀ for the vector (u, 1)."""
    size = len(mass)

    def extended(matrix, vector):
        block = np.column_stack([matrix, np.zeros(size) if vector is None else vector])
        return np.vstack([np.linalg.solve(mass, block), np.zeros(size + 1)])

    a = extended(drift, source)
    bs = [extended(b, g) for b, g in zip(operators, additive or [None] * len(operators), strict=True)]

    def slope(t, flat):
        c = flat.reshape(size + 1, size + 1)
        return (a @ c + c @ a.T + sum(b @ c @ b.T for b in bs)).ravel()

    start = np.append(initial, 1.0)
    found = solve_ivp(slope, (0, max(times)), np.outer(start, start).ravel(), t_eval=times, rtol=1e-9, atol=1e-12)
    moments = [flat.reshape(size + 1, size + 1) for flat in found.y.T]
    return [(c[:-1, -1], np.diag(c)[:-1] - c[:-1, -1] ** 2) for c in moments]


def damped_variance(noise, rate, t, steps=1500):
    """Var ∫ exp(−rate (t − s)) dX(s), by parts: X(t) − rate ∫ exp(−rate (t − s)) X(s) ds."""
    s = np.append((np.arange(steps) + 0.5) * t / steps, t)
    weights = np.append(-rate * np.exp(-rate * (t - s[:-1])) * t / steps, 1.0)
    return weights @ noise.covariance(s[:, None], s[None]) @ weights


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def relative_gap(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()
