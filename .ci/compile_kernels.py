"""Runs the solvers once, which compiles most kernels and leaves them in Numba's cache."""

import skfem

import fechaos as fc

terms = [fc.Term(fc.White(), multiplier=lambda x: 0.1 * x[0]), fc.Term(fc.Fractional(0.75), additive=1.0)]
problem = fc.Problem(skfem.MeshTri().refined(3), reaction=-1.0, initial=1.0, terms=terms)
fc.solve(problem, 0.5, reduce=1e-3)
fc.march(problem, 0.5)
