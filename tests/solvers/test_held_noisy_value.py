"""A held record as a Dirichlet value with noise, against matrix exponentials."""

import numpy as np
import pytest
import skfem
from scipy.linalg import expm, solve_continuous_lyapunov
from skfem.models import laplace, mass

import fechaos as fc

MESH = skfem.MeshLine(np.linspace(0, 1, 21)).with_boundaries({"left": lambda x: x[0] == 0})
BASIS = skfem.Basis(MESH, MESH.elem())
C, K = mass.assemble(BASIS).toarray(), laplace.assemble(BASIS).toarray()
KNOTS, VALUES, STD, MEMORY = [0.0, 0.5, 1.0], [0.0, 1.0, 0.2], 0.1, 0.1


def exact(t):
    """With u = w + direct × the boundary value, the inner values w do not jump."""
    direct = np.append(1.0, -np.linalg.solve(C[1:, 1:], C[1:, 0]))
    view = np.column_stack([direct, np.eye(21)[:, 1:]])
    flow = np.vstack([np.zeros(21), -np.linalg.solve(C[1:, 1:], (K @ view)[1:])])
    state = np.zeros(21)
    for start, end, value in zip(KNOTS, [*KNOTS[1:], np.inf], VALUES, strict=True):
        if start <= t:
            state = expm(flow * (min(end, t) - start)) @ np.append(value, state[1:])
    flow[0, 0] = -1 / MEMORY
    start = np.diag(np.append(STD**2, np.zeros(20)))
    settled = solve_continuous_lyapunov(flow, -2 / MEMORY * start)
    # The value starts at g, so its step to the noise's first value passes into w as any jump does: not at all.
    covariance = settled + expm(flow * t) @ (start - settled) @ expm(flow * t).T
    return view @ state, np.diag(view @ covariance @ view.T)


@pytest.mark.parametrize("run", [fc.solve, fc.march])
@pytest.mark.parametrize("times", [[0.5, 1.0], [0.3, 0.52, 0.9], [0.5 - 1e-7, 0.5 + 1e-4, 1.0 + 1e-9]])
def test_jumps_at_between_and_near_saved_times(run, times):
    record = fc.TimeSeries(KNOTS, VALUES, between="hold")
    term = fc.Term(fc.Fluctuation(STD, MEMORY), dirichlet={"left": 1.0})
    solution = run(fc.Problem(MESH, dirichlet={"left": record}, terms=[term]), times[-1], times=times)
    for t in times:
        mean, variance = exact(t)
        assert solution.mean(t) == pytest.approx(mean, abs=3e-3)
        assert solution.variance(t) == pytest.approx(variance, rel=0.01)
