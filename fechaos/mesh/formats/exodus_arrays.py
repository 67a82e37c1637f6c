"""The arrays of an Exodus file, from whichever library reads its kind of netCDF."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from fechaos.mesh.formats.apart import LibraryError, is_installed, plain_file, read_apart
from fechaos.mesh.formats.hdf5 import hdf5_file, stored
from fechaos.mesh.formats.source import decoded
from fechaos.mesh.raw import damaged
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_USED = re.compile(
    r"coord[xyz]?|connect\d+|(eb|ss|ns|els)_(prop1|names)|(elem_ss|side_ss|node_ns|elem_els)\d+"
    r"|name_(nod|elem)_var|vals_(nod|elem)_var.*|[ne]map_names|(node|elem)_map\d+"
)


@dataclass
class ExodusArrays:
    """Arrays by their names in the file. Those that run over time hold the last step alone, if there is one."""

    values: dict[str, Array]
    cell_types: dict[str, str]  # of the arrays that list the nodes of cells

    def integers(self, name: str) -> Array:
        return self.values[name].astype(np.int64)

    def names(self, name: str) -> list[str]:
        return [_text(letters.tobytes()) for letters in self.values.get(name, ())]


def read_arrays(data: bytes, path: Path) -> ExodusArrays:
    if data.startswith(b"\x89HDF"):
        with hdf5_file(data) as file:
            return _arrays({name: (stored(file[name], _part(name)), file[name].attrs) for name in _used(file)})
    if data.startswith(b"CDF\x05"):
        return _arrays(_with_64_bit_counts(data, path))
    with netcdf_file(io.BytesIO(data)) as file:
        found = file.variables
        return _arrays({name: (found[name].data[_part(name)], vars(found[name])) for name in _used(found)})


def _used(variables: Any) -> list[str]:
    return [name for name in variables if _USED.fullmatch(name)]


def _part(name: str) -> tuple[slice, ...]:
    return (slice(-1, None),) if name.startswith("vals_") else ()


def _with_64_bit_counts(data: bytes, path: Path) -> dict[str, tuple[Array, Any]]:
    """The variables of a CDF-5 file, which SciPy does not read."""
    if not is_installed("netCDF4"):
        raise MeshError(
            "Exodus files in netCDF's CDF-5 format need the package netCDF4. "
            'Install it with: pip install "fechaos[vtk]"'
        )
    try:
        with plain_file(data, path) as file:
            variables = read_apart("netcdf", file, len(data))
    except LibraryError as error:
        raise damaged(f"netCDF4 cannot read it ({error})") from None
    return {name: variables[name] for name in _used(variables)}


def _arrays(variables: dict[str, tuple[Array, Any]]) -> ExodusArrays:
    return ExodusArrays(
        {name: values for name, (values, _) in variables.items()},
        {name: _text(notes["elem_type"]).upper() for name, (_, notes) in variables.items() if "elem_type" in notes},
    )


def _text(letters: bytes | str) -> str:
    return (letters if isinstance(letters, str) else decoded(letters.partition(b"\0")[0])).strip("\0 ")
