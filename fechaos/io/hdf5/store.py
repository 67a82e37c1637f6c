"""One HDF5 file of checksummed arrays and a JSON description. Reading it runs no code from the file."""

import copy
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.io.atomic import checked_path, remove_abandoned, replacing_hdf5, writing
from fechaos.support.chunks import chunks
from fechaos.support.errors import MemoryLimitError, MeshError
from fechaos.support.types import Array

FORMAT = "fechaos solution"
VERSION = 3
_BEST_COMPRESSION = 1032  # of zlib, with which a file may have been repacked


def write_store(path: Any, description: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write the file. An array object that stands under several names is stored once."""
    target = checked_path(path)
    text = np.array([json.dumps(description, default=lambda value: value.tolist()).encode()])
    remove_abandoned(target)
    with writing(target), replacing_hdf5(target) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = VERSION
        names: dict[int, str] = {}
        for name, array in {"description": text, **arrays}.items():
            if names.setdefault(id(array), name) != name:
                file[name] = file[names[id(array)]]
                continue
            dataset = file.create_dataset(name, array.shape, array.dtype.newbyteorder("<"))
            for part in _blocks(array):
                dataset[part] = array[part]
            dataset.attrs["crc32"] = np.uint32(checksum(array))


def checksum(array: Array) -> int:
    """The CRC-32 of the array's bytes, little-endian and row by row."""
    crc = 0
    for part in _blocks(array):
        crc = zlib.crc32(np.ascontiguousarray(array[part], array.dtype.newbyteorder("<")).data, crc)
    return crc


def _blocks(array: Array) -> Iterator[slice]:
    return chunks(len(array) if array.size else 0, array[:1].size)


class Store:
    """An open file: its `description`, and its arrays by name. Names of one stored array give one object."""

    def __init__(self, file: Any, size: int) -> None:
        self._file = file
        self._size = size
        self._aliases: dict[str, str] = {}
        self.version = int(file.attrs["format_version"])
        self._arrays: dict[Any, Array] = {}
        self.description: dict[str, Any] = json.loads(self["description"][0])

    def as_next_version(self, description: dict[str, Any], aliases: Mapping[str, str]) -> "Store":
        """The same file with another description, in which each key of `aliases` names the array of its value."""
        newer = copy.copy(self)
        newer.version = self.version + 1
        newer.description = description
        newer._aliases = self._aliases | {new: self._aliases.get(old, old) for new, old in aliases.items()}
        return newer

    def __getitem__(self, name: str) -> Array:
        dataset = self._dataset(self._aliases.get(name, name))
        if dataset.id not in self._arrays:
            array = dataset[()]
            if checksum(array) != dataset.attrs["crc32"]:
                raise ValueError(f"the checksum of {name} does not match")
            self._arrays[dataset.id] = array
        return self._arrays[dataset.id]

    def _dataset(self, name: str) -> Any:
        import h5py

        found = self._file
        for part in name.split("/"):
            if not isinstance(found.get(part, getlink=True), h5py.HardLink):
                raise ValueError(f"{name} is missing")
            found = found[part]
        if found.is_virtual or found.external or found.dtype.kind not in "biufS":
            raise ValueError(f"{name} is not a plain array inside the file")
        held = found.id.get_storage_size() * (_BEST_COMPRESSION if found.compression else 1)
        if found.nbytes > min(held, self._size) or max(found.shape, default=0) > self._size:
            raise ValueError(f"{name} claims more than the file holds")
        return found


@contextmanager
def open_store(path: Any) -> Iterator[Store]:
    """The file for reading. Whatever goes wrong in making sense of it, in the caller's block too, is a `MeshError`."""
    import h5py

    source = checked_path(path)
    if not source.is_file():
        raise MeshError(f"Cannot load {source}: there is no such file. Check the name and the working folder.")
    try:
        with open(source, "rb") as stream, h5py.File(stream, "r") as file:
            _check_format(source, file.attrs)
            yield Store(file, source.stat().st_size)
    except (MeshError, MemoryLimitError):
        raise
    except PermissionError as error:
        raise MeshError(f"Cannot load {source}: {error.strerror}. Check its permissions.") from error
    except MemoryError:
        size = source.stat().st_size / 1e9
        raise MemoryLimitError(f"Loading {source} needs {size:.1f} GB of memory, which is not free.") from None
    except Exception as error:
        raise MeshError(
            f"Cannot load {source}: it is damaged, or was not written by `solution.save` ({error}). "
            "Restore it from a copy, or solve and save again."
        ) from error


def _check_format(source: Path, attributes: Any) -> None:
    version = attributes.get("format_version", 0)
    if attributes.get("format") != FORMAT.encode() or version < 1:
        raise MeshError(f"Cannot load {source}: it is an HDF5 file, but not one written by `solution.save`.")
    if version > VERSION:
        raise MeshError(
            f"Cannot load {source}: its format version {version} is newer than this fechaos reads ({VERSION}). "
            "Upgrade fechaos."
        )
