import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest

import fechaos as fc
from fechaos.cli import main

PLATE = str(Path(__file__).parents[1] / "meshes" / "plate_with_hole.msh")
RUN = ["solve", PLATE, "--t-end", "1", "--steps", "20"]


def test_info_lists_the_groups(capsys):
    assert main(["info", PLATE]) == 0
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("triangles", "hole", "plate", "length"))


def test_solve_writes_the_lognormal_variance(tmp_path, capsys):
    options = ["--initial", "1", "--noise", "fractional:0.75", "--multiplier", "0.5", "--degree", "5", "--modes", "1"]
    assert main([*RUN, *options, "-o", str(tmp_path / "out" / "u.vtu")]) == 0
    np.testing.assert_allclose(
        meshio.read(tmp_path / "out" / "u.vtu").point_data["variance"], np.expm1(0.25), rtol=1e-3
    )
    assert "variance by degree" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:The time grid of")
def test_flags_mean_what_the_arguments_do(tmp_path):
    flags = "--diffusion 0.2 --velocity -1,0.5 --reaction -1e-1 --source 2 --dirichlet hole=1 --dirichlet left=-2"
    flags += " --neumann top=0.5 --robin right=3,1 --times 0.5,1 --tol 0.2 --scheme euler"
    flags += " --noise white --multiplier 0.3 --additive 0 --noise ou:2 --multiplier 0 --additive 0.1"
    assert main([*RUN, *flags.split(), "-o", str(tmp_path / "u.h5")]) == 0
    problem = fc.Problem(
        fc.load_mesh(PLATE),
        diffusion=0.2,
        velocity=[-1, 0.5],
        reaction=-0.1,
        source=2,
        dirichlet={"hole": 1, "left": -2},
        neumann={"top": 0.5},
        robin={"right": (3, 1)},
        terms=[fc.Term(fc.White(), multiplier=0.3), fc.Term(fc.OrnsteinUhlenbeck(2), additive=0.1)],
    )
    expected = fc.solve(problem, 1, steps=20, times=[0.5, 1], tol=0.2, scheme="euler")
    np.testing.assert_allclose(fc.load_solution(tmp_path / "u.h5").sample(2, 0.5), expected.sample(2, 0.5), rtol=1e-12)


def test_physical_flags_mean_what_the_arguments_do(tmp_path, monkeypatch):
    problems = []
    solve = fc.solve
    monkeypatch.setattr(fc, "solve", lambda problem, *a, **k: problems.append(problem) or solve(problem, *a, **k))
    flags = "--capacity 3 --diffusion 0.01 --velocity 1,0 --stabilise --dirichlet left=1 --robin hole=2,0"
    flags += " --scheme euler --degree 1 --modes 2"
    flags += " --noise fluctuation:2,0.5 --noisy-dirichlet left=0.5 --noisy-ambient 0 --noisy-neumann 0 --product wick"
    flags += " --noise frozen --noisy-dirichlet 0 --noisy-ambient hole=3 --noisy-neumann top=4 --product ordinary"
    expected = fc.Problem(
        fc.load_mesh(PLATE),
        capacity=3,
        diffusion=0.01,
        velocity=[1, 0],
        stabilise=True,
        dirichlet={"left": 1},
        robin={"hole": (2, 0)},
        terms=[
            fc.Term(fc.Fluctuation(2, 0.5), dirichlet={"left": 0.5}),
            fc.Term(fc.Frozen(), ambient={"hole": 3}, neumann={"top": 4}),
        ],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The time grid of")
        assert main([*RUN, *flags.split(), "-o", str(tmp_path / "u.h5")]) == 0
        variance = solve(expected, 1, steps=20, scheme="euler", degree=1, modes=2).variance()
    np.testing.assert_allclose(fc.load_solution(tmp_path / "u.h5").variance(), variance, rtol=1e-9, atol=1e-20)
    assert [term.product for term in problems[0].terms] == ["wick", "ordinary"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "required"),
        (["info", "missing.msh"], "missing.msh"),
        ([*RUN, "-o", "u.png"], ".pvd"),
        ([*RUN, "-o", "u.pvd", "--dirichlet", "rim=1"], "'hole'"),
        ([*RUN, "-o", "u.pvd", "--dirichlet", "hole"], "NAME=VALUE"),
        ([*RUN, "-o", "u.pvd", "--noise", "pink", "--multiplier", "1"], "fractional:HURST"),
        ([*RUN, "-o", "u.pvd", "--noise", "fractional:2", "--multiplier", "1"], "hurst"),
        ([*RUN, "-o", "u.pvd", "--noise", "white"], "--multiplier"),
        ([*RUN, "-o", "u.pvd", "--multiplier", "1"], "--noise"),
        ([*RUN, "-o", "u.pvd", "--noise", "fluctuation:1", "--additive", "1"], "fluctuation:STD,CORRELATION_TIME"),
        ([*RUN, "-o", "u.pvd", "--noise", "white", "--noisy-dirichlet", "hole=1"], "no variance"),
        ([*RUN, "-o", "u.pvd", "--diffusion", "-1"], "positive"),
    ],
)
def test_errors_are_one_message(arguments, words, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 1
    shown = capsys.readouterr()
    assert words in shown.err
    assert shown.err.count("\n") == 1
    assert not shown.out
    assert not list(tmp_path.iterdir())
