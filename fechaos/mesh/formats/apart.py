"""Running a library's reader in a process of its own.

VTK and meshio print, exit, crash and hang on damaged files. No thread can hold that back without changing the streams
of all the others.
"""

import contextlib
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.mesh.formats.source import plain_name
from fechaos.support.errors import MeshError

_SCRIPT = Path(__file__).with_name("library_readers.py")  # run by its path, so that it need not import this package
_QUOTED = 300  # characters of what a library says
_START_SECONDS = 30.0  # Importing VTK takes a second or two, and ten times that from a slow shared disk.
_SECONDS_PER_BYTE = 2e-6  # The slowest readers, meshio's for text, are several times as fast.


class LibraryError(Exception):
    """A library could not read a file. The message is what it said."""


def is_installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except ImportError:
        return False


@contextlib.contextmanager
def plain_file(data: bytes, path: Path) -> Iterator[str]:
    """The name of a file that holds `data`, the plain contents of `path`. That is `path` itself, or a copy."""
    if path.name == plain_name(path) and len(data) == path.stat().st_size and data == path.read_bytes():
        yield str(path.absolute())
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, plain_name(path))
        copy.write_bytes(data)
        yield str(copy)


def read_apart(reader: str, argument: Any, size: int) -> Any:
    """What `reader` in library_readers.py gives for `argument`, within the time that `size` bytes may take."""
    seconds = _START_SECONDS + _SECONDS_PER_BYTE * size
    with tempfile.TemporaryDirectory() as folder:
        request, result = Path(folder, "request.pickle"), Path(folder, "result.pickle")
        request.write_bytes(pickle.dumps((_import_path(), seconds, reader, argument)))
        try:
            process = _run([str(_SCRIPT), str(request), str(result)], folder, seconds)
        except subprocess.TimeoutExpired:
            raise LibraryError(f"it did not finish within {seconds:.0f} s, as happens with a truncated file") from None
        if process.returncode or not result.exists():
            raise LibraryError(quoted(process.stdout.decode(errors="replace")) or "the reader crashed")
        return pickle.loads(result.read_bytes())


def quoted(printed: str) -> str:
    """The end of what a library printed, on one line and without colours."""
    return " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed).split())[-_QUOTED:]


def _run(arguments: list[str], folder: str, seconds: float) -> subprocess.CompletedProcess[bytes]:
    """Run the first Python that starts. It imports from the standard library alone until it has the request."""
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYTHONINSPECT")}
    environment["PYTHONSAFEPATH"] = "1"
    for python in _interpreters():
        try:
            return subprocess.run(
                [python, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                cwd=folder,
                env=environment,
                timeout=seconds,
            )
        except OSError:
            continue
    raise MeshError(
        "this format is read in a second process, and no Python could be started for it (sys.executable is "
        f"{sys.executable!r}). Set sys.executable to a Python {sys.version_info.major}.{sys.version_info.minor}, "
        "or export the mesh as Gmsh or VTU, which need none."
    )


def _interpreters() -> list[str]:
    """Programs that run this version of Python, best first.

    In a program that embeds Python, `sys.executable` may be missing, or be that program, which must not start again.
    """
    versioned = f"python{sys.version_info.major}.{sys.version_info.minor}"
    places = []
    if sys.executable:
        executable = Path(sys.executable)
        if re.search("python|pypy", executable.name.lower()) and not getattr(sys, "frozen", False):
            places.append(executable)
    for prefix in (sys.exec_prefix, sys.base_exec_prefix):
        places += [Path(prefix, "bin", versioned), Path(prefix, "python.exe"), Path(prefix, "bin", "python.exe")]
    if sys.executable:  # ParaView's own builds have no other.
        places += [executable.parent / "pvpython", executable.parent / "pvpython.exe"]
    if on_path := shutil.which(versioned):
        places.append(Path(on_path))
    return [str(place.absolute()) for place in places]


def _import_path() -> list[str]:
    """Where this process imports from, less the working folder unless the packages are installed there."""
    try:
        working = os.path.realpath(os.curdir)
    except FileNotFoundError:
        return [entry for entry in map(str, sys.path) if os.path.isabs(entry)]
    folders = [os.path.realpath(str(entry)) for entry in sys.path]
    if os.path.realpath(Path(np.__file__).parents[1]) == working:
        return folders
    return [folder for folder in folders if folder != working]
