"""The cost model of `fechaos/linalg/costs.py` beside this machine's times. Refit it if their ratios differ widely."""

import timeit

import numpy as np
import skfem

import fechaos as fc
from fechaos.chaos.indices import IndexSet
from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.problem import assembly_of
from fechaos.linalg.costs import FLOP_SECONDS
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.stepper import Stepper

STEPS = 8
INDICES = IndexSet.full(3, 12, 1)


def compare(name, operators):
    system = operators.on(TimeGrid.even(np.linspace(0, 1, STEPS + 1)))
    stepper = Stepper(system, INDICES)
    integrals = np.full((STEPS, 12), 0.01)
    seconds = min(timeit.repeat(lambda: stepper.advance(stepper.initial_state(), integrals, 0), number=1, repeat=3))
    measured = seconds / (len(system.steps) * len(INDICES))
    print(f"  {name}: {measured:.2g} s a column and step, {measured / system.space.column_seconds:.2f} of the model")


def main():
    print("The cost model")
    for mesh in (skfem.MeshTet().refined(4), skfem.MeshTri().refined(5), skfem.MeshTri().refined(7)):
        problem = fc.Problem(mesh, initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.3)])
        operators = Discretisation(assembly_of(problem), np.array([0.0, 1.0]), 1.0, "euler").operators(1)
        compare(f"{mesh.dim()}D, {operators.size:,} unknowns", operators)
    for rank in (20, 100, 400):
        compare(f"rank {rank}", operators.projected(np.random.default_rng(0).standard_normal((operators.size, rank))))
    matrix = np.ones((1000, 1000))
    flop = min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=3)) / 2e9
    print(f"  matrix product: {flop:.2g} s an operation, {flop / FLOP_SECONDS:.2f} of the model")


if __name__ == "__main__":
    main()
