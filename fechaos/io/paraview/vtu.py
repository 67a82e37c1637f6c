"""VTK's XML formats: a .vtu for one time, and a .pvd that lists them."""

import base64
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fechaos.io.atomic import replacing
from fechaos.io.paraview.grid import ExportGrid, quoted
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

Fields = Iterable[tuple[str, Array]]
_TYPES = {"f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
_BLOCK = 1 << 20  # bytes compressed at a time; longer blocks pack no better, as zlib looks back only 32 kB
_HEAD = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile version="1.0" byte_order="LittleEndian"'


class VtuFormat:
    """Writes frames on one grid, which is encoded once."""

    suffix = ".vtu"

    def __init__(self, grid: ExportGrid) -> None:
        self._grid = grid
        count, nodes = grid.cells.shape
        self._geometry = b"".join(
            [
                b"<CellData>\n",
                *(_data_array(name, values) for name, values in grid.cell_data.items()),
                b"</CellData>\n<Points>\n",
                _data_array("Points", grid.points),
                b"</Points>\n<Cells>\n",
                _data_array("connectivity", grid.cells.astype(np.int64).ravel()),
                _data_array("offsets", nodes * np.arange(1, count + 1, dtype=np.int64)),
                _data_array("types", np.full(count, grid.cell_type.vtk, np.uint8)),
                b"</Cells>\n",
            ]
        )

    def write_frame(self, path: Path, t: float, fields: Fields) -> str:
        """Write one time, and return its entry for `index`."""
        grid = self._grid
        with replacing(path) as file:
            file.write(
                f'{_HEAD} type="UnstructuredGrid" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
                "<UnstructuredGrid>\n<FieldData>\n".encode()
            )
            file.write(_data_array("TimeValue", np.array([t])))
            for name, number in grid.subdomain_numbers.items():
                file.write(_data_array(f"subdomain {name}", np.array([number], np.int32)))
            file.write(
                f'</FieldData>\n<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(grid.cells)}">\n'
                '<PointData Scalars="mean">\n'.encode()
            )
            for name, values in fields:
                file.write(_data_array(name, values))
            file.writelines([b"</PointData>\n", self._geometry, b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"])
        return f'<DataSet timestep="{t!r}" part="0" file={quoted(path.name)}/>\n'

    @staticmethod
    def index(entries: list[str]) -> str:
        """The text of the .pvd."""
        return f'{_HEAD} type="Collection">\n<Collection>\n{"".join(entries)}</Collection>\n</VTKFile>\n'


def _data_array(name: str, values: Array) -> bytes:
    raw = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(raw[part], 1) for part in chunks(len(raw), 1, _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, len(raw) - _BLOCK * (len(blocks) - 1), *map(len, blocks)], "<u8")
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    tag = (
        f'<DataArray type="{_TYPES[values.dtype.str[1:]]}" Name={quoted(name)}{components} '
        f'NumberOfTuples="{len(values)}" format="binary">'
    )
    return tag.encode() + base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks)) + b"</DataArray>\n"
