"""XDMF: an XML index of HDF5 files, one for each time. The first also holds the mesh.

meshio's own series will not do: it puts its HDF5 file into the working folder, rewrites it in place, and adds a grid
beside the times.
"""

from pathlib import Path
from typing import Any

import numpy as np

from fechaos.io.atomic import replacing_hdf5
from fechaos.io.paraview.grid import ExportGrid, Fields, quoted, split_wider_than
from fechaos.support.types import Array

_WIDEST_VECTOR = 3  # Readers misread more components than this.


class XdmfFormat:
    """Writes frames on one grid, which is stored once."""

    suffix = ".h5"

    def __init__(self, grid: ExportGrid) -> None:
        self._grid = grid
        self._mesh = ""
        self._mesh_file: Path | None = None

    def write_frame(self, path: Path, t: float, fields: Fields) -> str:
        """Write one time, and return its entry for `index`. A failed frame is tried again under the same name."""
        with replacing_hdf5(path) as file:
            if self._mesh_file in (None, path):
                self._mesh, self._mesh_file = self._write_mesh(file, path), path
            attributes = "".join(
                _attribute(name, "Node", values, _data_item(file, path, f"point_data_{number}", values))
                for number, (name, values) in enumerate(split_wider_than(_WIDEST_VECTOR, fields))
            )
        return f'<Grid Name="solution" GridType="Uniform">\n<Time Value="{t!r}"/>\n{self._mesh}{attributes}</Grid>\n'

    @staticmethod
    def index(entries: list[str]) -> str:
        """The text of the .xdmf. It has no grid beside the times: readers would add that to every integral."""
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
            '<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
            f"{''.join(entries)}</Grid>\n</Domain>\n</Xdmf>\n"
        )

    def _write_mesh(self, file: Any, path: Path) -> str:
        grid = self._grid
        count, nodes = grid.cells.shape
        lines = [
            f'<Topology TopologyType="{grid.cell_type.xdmf}" NumberOfElements="{count}" NodesPerElement="{nodes}">',
            f"{_data_item(file, path, 'cells', grid.cells.astype(np.int64))}</Topology>\n",
            f'<Geometry GeometryType="XYZ">{_data_item(file, path, "points", grid.points)}</Geometry>\n',
        ]
        for number, (name, values) in enumerate(grid.cell_data.items()):
            lines.append(_attribute(name, "Cell", values, _data_item(file, path, f"cell_data_{number}", values)))
        for name, number in grid.subdomain_numbers.items():
            lines.append(f'<Information Name={quoted(f"subdomain {name}")} Value="{number}"/>\n')
        return "".join(lines)


def _data_item(file: Any, path: Path, key: str, values: Array) -> str:
    file[key] = values
    return (
        f'<DataItem DataType="{"Float" if values.dtype.kind == "f" else "Int"}" Precision="{values.itemsize}" '
        f'Dimensions="{" ".join(map(str, values.shape))}" Format="HDF">{path.name}:/{key}</DataItem>'
    )


def _attribute(name: str, centre: str, values: Array, item: str) -> str:
    kind = "Scalar" if values.ndim == 1 else "Vector"
    return f'<Attribute Name={quoted(name)} AttributeType="{kind}" Center="{centre}">{item}</Attribute>\n'
