"""Independent answers for noise that is a field: dense matrices from scikit-fem's own forms, and their exponentials."""

import numpy as np
import skfem
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from skfem.helpers import dot, grad


def line(cells, length=1.0):
    return skfem.MeshLine(np.linspace(0, length, cells + 1))


class Dense:
    """u' = drift u + load, on the free nodes. `inverse` takes an assembled load there."""

    def __init__(self, basis, diffusion, velocity=None, reaction=0.0, capacity=1.0, dirichlet=True):
        self.basis = basis
        self.free = basis.complement_dofs(basis.get_dofs()) if dirichlet else np.arange(basis.N)
        self.inverse = np.linalg.inv(self.mass(capacity))
        self.stiffness = self.matrix(lambda u, v, w: dot(grad(u), grad(v)))
        flow = np.zeros(basis.mesh.dim()) if velocity is None else np.atleast_1d(velocity)
        advection = self.matrix(lambda u, v, w: dot(flow[:, None, None], grad(u)) * v)
        self.drift = self.inverse @ (self.mass(reaction) - diffusion * self.stiffness - advection)

    def matrix(self, form):
        return skfem.BilinearForm(form).assemble(self.basis).toarray()[np.ix_(self.free, self.free)]

    def mass(self, weight=1.0):
        return self.matrix(lambda u, v, w: (weight(w.x) if callable(weight) else weight) * u * v)

    def white(self, size=1.0):
        """The covariance of the load of white noise, after the inverse of the capacity."""
        return self.inverse @ self.mass(lambda x: (size(x) if callable(size) else size) ** 2) @ self.inverse.T

    def correlated(self, covariance):
        x = self.basis.doflocs
        mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(self.basis).toarray()[self.free]
        return self.inverse @ mass @ covariance(x[:, :, None], x[:, None]) @ mass.T @ self.inverse.T

    def covariance(self, load, t):
        """For white noise in time."""
        return lyapunov(self.drift, load, t)

    def fluctuating(self, load, std, correlation_time, t):
        """For `Fluctuation`, whose value is a second unknown that starts stationary."""
        size = len(load)
        zero = np.zeros((size, size))
        drift = np.block([[self.drift, np.eye(size)], [zero, -np.eye(size) / correlation_time]])
        forcing = np.block([[zero, zero], [zero, std**2 * load]])
        step = expm(drift * t)
        return (lyapunov(drift, 2 * forcing / correlation_time, t) + step @ forcing @ step.T)[:size, :size]


def lyapunov(drift, load, t):
    settled = solve_continuous_lyapunov(drift, -load)
    step = expm(drift * t)
    return settled - step @ settled @ step.T


def integrated(rate, start, times, **options):
    """The solution of P' = rate(t, P) at `times`."""

    def flat(t, values):
        return rate(t, values.reshape(start.shape)).ravel()

    found = solve_ivp(flat, (0, times[-1]), start.ravel(), t_eval=times, rtol=1e-6, atol=1e-10, **options)
    return found.y.T.reshape(-1, *start.shape)
