"""VTK's XML formats: a .vtu for one time, which meshio writes, and a .pvd that lists them, which it does not know."""

from pathlib import Path

import numpy as np

from fechaos.io.atomic import replacing
from fechaos.io.paraview.grid import ExportGrid, Fields, escaped, quoted
from fechaos.io.paraview.meshio_formats import as_meshio, for_vtk


class VtuFormat:
    """Writes frames on one grid."""

    suffix = ".vtu"

    def __init__(self, grid: ExportGrid) -> None:
        self._grid = grid

    def write_frame(self, path: Path, t: float, fields: Fields) -> str:
        """Write one time, and return its entry for `index`."""
        # meshio puts names into the XML as they are, in the locale's encoding.
        mesh = for_vtk(as_meshio(self._grid, fields, escaped))
        with replacing(path) as file:
            mesh.write(file.name, "vtu", header_type="UInt64")
            # It also drops field data, and names no array for ParaView to colour by.
            text = file.read().replace(b"<Piece ", self._field_data(t) + b"<Piece ", 1)
            file.seek(0)
            file.write(text.replace(b"<PointData>", b'<PointData Scalars="mean">', 1))
        return f'<DataSet timestep="{t!r}" part="0" file={quoted(path.name)}/>\n'

    def _field_data(self, t: float) -> bytes:
        entries = [("Float64", "TimeValue", t)] if np.isfinite(t) else []
        entries += [("Int32", f"subdomain {name}", number) for name, number in self._grid.subdomain_numbers.items()]
        arrays = "".join(
            f'<DataArray type="{kind}" Name={quoted(name)} NumberOfTuples="1" format="ascii">{value!r}</DataArray>\n'
            for kind, name, value in entries
        )
        return f"<FieldData>\n{arrays}</FieldData>\n".encode()

    @staticmethod
    def index(entries: list[str]) -> str:
        """The text of the .pvd."""
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile version="1.0" type="Collection">\n'
            f"<Collection>\n{''.join(entries)}</Collection>\n</VTKFile>\n"
        )
