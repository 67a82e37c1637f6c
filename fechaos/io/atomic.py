"""Writes files so that a kill or a full disk never harms what was there before."""

import glob
import io
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from fechaos.support.errors import InputError, MeshError

PARTIAL = ".fechaos-partial"
UNLOCKED_SECONDS = 5  # a live writer is without its lock just after it opens its file, and just before it renames it


def checked_path(path: Any) -> Path:
    """`path` as an absolute path, with `~` and links followed."""
    if not isinstance(path, str | os.PathLike) or not os.fsdecode(path) or "\0" in os.fsdecode(path):
        raise InputError(f"path must be a file name or a pathlib.Path; got {path!r:.80}.")
    return Path(os.path.realpath(os.path.expanduser(os.fsdecode(path))))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make the folder of `path`, and report what the system refuses as a `MeshError`."""
    try:
        if path.exists() and not path.is_file():
            raise MeshError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise MeshError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder, its permissions and the free space. "
            "Anything written to that name earlier is unchanged."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete and on disk."""
    partial = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}{PARTIAL}")
    try:
        with open(partial, "x+b") as file:
            with suppress(OSError):
                _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def remove_abandoned(path: Path) -> None:
    """Remove what killed writers left of files whose names start like `path`. A live writer holds a lock."""
    with suppress(OSError):
        for partial in path.parent.glob(f".{glob.escape(path.name[:40])}*{PARTIAL}"):
            with suppress(OSError):
                with open(partial, "r+b") as file:
                    _lock(file)
                if time.time() - partial.stat().st_mtime > UNLOCKED_SECONDS:
                    partial.unlink()


def _lock(file: BinaryIO) -> None:
    if sys.platform != "win32":  # where an open file cannot be removed anyway
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def replacing_hdf5(path: Path) -> Iterator[Any]:
    """`replacing` for an `h5py.File`, in the oldest layout whose own structures carry checksums."""
    import h5py

    with replacing(path) as file:
        patient = _PatientFile(file.fileno(), "r+", closefd=False)
        try:
            with h5py.File(patient, "w", libver=("v108", "v108")) as hdf5:
                yield hdf5
        finally:
            if patient.failure is not None:
                raise patient.failure


class _PatientFile(io.FileIO):
    """Holds back a failure to write until HDF5 has closed the file: it can crash if it meets one."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0
