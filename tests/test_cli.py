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
