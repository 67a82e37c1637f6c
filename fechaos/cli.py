"""The `fechaos` command: look at a mesh, or solve an equation with constant coefficients on it."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import fechaos as fc
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.data.terms import PRODUCTS
from fechaos.io.paraview.meshio_formats import MESHIO_FORMATS
from fechaos.mesh.summary import describe
from fechaos.stepping.scheme import SCHEMES

_NOISES: dict[str, Any] = {
    "white": fc.White,
    "frozen": fc.Frozen,
    "ou": fc.OrnsteinUhlenbeck,
    "fractional": fc.Fractional,
    "exponential": fc.Exponential,
    "fluctuation": fc.Fluctuation,
}
_NOISE_FORMS = (
    "white, frozen, ou:RATE, fractional:HURST, exponential:CORRELATION_TIME or fluctuation:STD,CORRELATION_TIME"
)
_BOUNDARY_PARTS = ("dirichlet", "neumann", "ambient")
# The flag of each argument of a term.
_TERM_FLAGS = {part: part for part in ("multiplier", "transport", "additive", "product")} | {
    part: f"noisy-{part}" for part in _BOUNDARY_PARTS
}
_COEFFICIENTS = {"capacity": 1.0, "diffusion": 1.0, "reaction": 0.0, "source": 0.0, "initial": 0.0}
_OUTPUTS = (".pvd", ".vtu", ".xdmf", *MESHIO_FORMATS, ".h5")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 and -1,0 are values, not flags

    def error(self, message: str) -> NoReturn:
        raise fc.InputError(f"{message} (see {self.prog} --help)")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers between commas; got {text!r}") from None


def _noise(text: str) -> Any:
    name, _, parameter = text.lower().partition(":")
    try:
        return _NOISES[name](*map(float, parameter.split(",") if parameter else []))
    except fc.InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except (KeyError, TypeError, ValueError):
        raise argparse.ArgumentTypeError(f"expected {_NOISE_FORMS}; got {text!r}") from None


def _boundary_data(flag: str, entries: list[str], count: int) -> Any:
    """NAME=VALUE entries as a dict, or a lone VALUE for the whole boundary."""
    data = {}
    for entry in entries:
        name, _, text = entry.rpartition("=")
        try:
            values = _numbers(text)
        except argparse.ArgumentTypeError:
            values = []
        if len(values) != count or name in data or (not name and len(entries) > 1):
            form = "VALUE" if count == 1 else "H,AMBIENT"
            raise fc.InputError(f"--{flag} takes NAME={form} once for each boundary, or a lone {form}; got {entry!r}.")
        data[name] = values[0] if count == 1 else tuple(values)
    return data.get("", data or None)


def _terms(options: argparse.Namespace) -> list[fc.Term]:
    """The first --multiplier goes with the first --noise, and so on."""
    given = {part: found for part, flag in _TERM_FLAGS.items() if (found := getattr(options, flag.replace("-", "_")))}
    if options.noise and not given.keys() - {"product"}:
        raise fc.InputError(
            "--noise needs a --multiplier, --transport, --additive, --noisy-dirichlet, --noisy-neumann or "
            "--noisy-ambient to act through."
        )
    for part, values in given.items():
        flag = _TERM_FLAGS[part]
        if len(values) != len(options.noise):
            raise fc.InputError(f"Give one --{flag} for each --noise; got {len(values)} for {len(options.noise)}.")
        if part in _BOUNDARY_PARTS:
            # A lone 0 leaves this noise off the boundary.
            given[part] = [_boundary_data(flag, [entry], 1) or None for entry in values]
    return [fc.Term(noise, **{part: given[part][k] for part in given}) for k, noise in enumerate(options.noise)]


def _info(options: argparse.Namespace) -> None:
    print(describe(fc.load_mesh(options.mesh, merge=options.merge)))


def _solve(options: argparse.Namespace) -> None:
    suffix = Path(options.output).suffix.lower()
    if suffix not in _OUTPUTS:
        raise fc.InputError(f"The output must end in one of {', '.join(_OUTPUTS)}; got {options.output!r}.")
    problem = fc.Problem(
        fc.load_mesh(options.mesh, merge=options.merge),
        **{name: getattr(options, name) for name in (*_COEFFICIENTS, "velocity", "stabilise")},
        dirichlet=_boundary_data("dirichlet", options.dirichlet, 1),
        neumann=_boundary_data("neumann", options.neumann, 1),
        robin=_boundary_data("robin", options.robin, 2),
        terms=_terms(options),
    )
    settings = ("steps", "times", "degree", "modes", "noises", "tol", "time_basis", "scheme")
    solution = fc.solve(problem, options.t_end, **{name: getattr(options, name) for name in settings})
    written = solution.save(options.output) if suffix == ".h5" else solution.export(options.output)
    print(solution, f"Wrote {written}", sep="\n")


def _add_solve_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, help=".pvd, .vtu or .xdmf for ParaView, or .h5 to save")
    parser.add_argument("--t-end", type=float, required=True, help="the end of the run")
    equation = parser.add_argument_group("the equation")
    for name, default in _COEFFICIENTS.items():
        equation.add_argument(f"--{name}", type=float, default=default, help=f"default {default:g}")
    equation.add_argument("--velocity", type=_numbers, metavar="X,Y,Z")
    equation.add_argument("--stabilise", action="store_true", help="upwind along the velocity (SUPG)")
    boundary = parser.add_argument_group("boundaries, each repeatable; without NAME= the whole boundary")
    for name, form in (("dirichlet", "VALUE"), ("neumann", "INWARD_FLUX"), ("robin", "H,AMBIENT")):
        boundary.add_argument(f"--{name}", action="append", default=[], metavar=f"NAME={form}")
    noise = parser.add_argument_group("noise; repeat these for more than one")
    noise.add_argument("--noise", type=_noise, action="append", default=[], help=_NOISE_FORMS)
    noise.add_argument("--multiplier", type=float, action="append")
    noise.add_argument("--transport", type=_numbers, action="append", metavar="X,Y,Z")
    noise.add_argument("--additive", type=float, action="append")
    for name in _BOUNDARY_PARTS:
        meaning = f"that {name} value gains SIZE dX/dt; 0 for a noise that has none"
        noise.add_argument(f"--noisy-{name}", action="append", metavar="NAME=SIZE", help=meaning)
    noise.add_argument("--product", choices=PRODUCTS, action="append", help=f"default {PRODUCTS[0]}")
    method = parser.add_argument_group("the method")
    method.add_argument("--steps", type=int, help="so many even steps; by default the time grid is chosen")
    method.add_argument("--times", type=_numbers, metavar="T1,T2", help="the saved times; default the end")
    method.add_argument("--tol", type=float, help="the relative truncation error; default 0.05")
    for name in ("degree", "modes", "noises"):
        method.add_argument(f"--{name}", type=int, help="the truncation, set by hand")
    method.add_argument("--time-basis", choices=TIME_BASES, default=TIME_BASES[0])
    method.add_argument("--scheme", choices=SCHEMES, default=SCHEMES[0])


def _parser() -> _Parser:
    parser = _Parser(prog="fechaos", description="Stochastic PDEs on finite element meshes, by Wiener chaos.")
    parser.add_argument("--version", action="version", version=f"fechaos {fc.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{info,solve}")
    for name, action, summary in (
        ("info", _info, "print a mesh's cells, size and groups"),
        ("solve", _solve, "solve an equation with constant coefficients"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(action=action)
        command.add_argument("mesh", help="a mesh file")
        command.add_argument("--merge", action="store_true", help="join parts that touch")
    _add_solve_options(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # group names need not fit the terminal's encoding
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"fechaos: warning: {message}", file=sys.stderr)
            options = _parser().parse_args(arguments)
            options.action(options)
    except (fc.FechaosError, OSError, MemoryError) as error:
        print("fechaos: error:", str(error) or "out of memory", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("fechaos: interrupted", file=sys.stderr)
        return 130
    return 0
