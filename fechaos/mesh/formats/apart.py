"""Running a library's reader in a process of its own.

VTK and meshio print, exit, and crash on damaged files. No thread can hold that back without changing the streams of
all the others.
"""

import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

_SCRIPT = Path(__file__).with_name("library_readers.py")
# The script is run by its path, so that the process need not import this package.
_START = "import runpy, sys; sys.path[:] = sys.argv[5:]; runpy.run_path(sys.argv[1], run_name='__main__')"
_QUOTED = 300  # characters of what a library says


class LibraryError(Exception):
    """A library could not read a file. The message is what it said."""


def read_apart(reader: str, path: Path, data: bytes | None = None) -> tuple[Any, str]:
    """What `reader` in library_readers.py gives for a file, and what it printed. `data` stands in for the file."""
    with tempfile.TemporaryDirectory() as folder:
        if data is not None and len(data) != path.stat().st_size:
            path = Path(folder) / path.name.removesuffix(".gz")
            path.write_bytes(data)
        result = Path(folder) / "result.pickle"
        command = [sys.executable, "-c", _START, str(_SCRIPT), reader, str(path), str(result), *map(str, sys.path)]
        process = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        printed = " ".join(re.sub(r"\x1b\[[\d;]*m", "", process.stdout.decode(errors="replace")).split())[-_QUOTED:]
        if process.returncode:
            raise LibraryError(printed or "the reader crashed")
        return pickle.loads(result.read_bytes()), printed
