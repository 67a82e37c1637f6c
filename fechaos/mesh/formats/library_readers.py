"""The readers that apart.py runs, as a script. It imports nothing from this package, to start quickly."""

import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def _meshio(path: str) -> Any:
    import meshio

    return meshio.read(path)


def _exodus(path: str) -> Any:
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    reader: Any = vtkExodusIIReader()
    reader.SetFileName(path)
    reader.UpdateInformation()
    for kind in (reader.SIDE_SET_CONN, reader.NODE_SET_CONN, reader.ELEM_SET_CONN, reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(kind, 1)
    reader.SetApplyDisplacements(0)
    reader.SetGenerateImplicitNodeIdArray(1)
    reader.SetTimeStep(max(reader.GetNumberOfTimeSteps() - 1, 0))
    reader.Update()
    return reader


def _cgns(path: str) -> Any:
    from vtkmodules.vtkIOCGNSReader import vtkCGNSReader

    reader: Any = vtkCGNSReader()
    reader.SetFileName(path)
    reader.UpdateInformation()
    reader.LoadBndPatchOn()
    reader.EnableAllBases()
    reader.EnableAllFamilies()
    reader.EnableAllCellArrays()
    reader.EnableAllPointArrays()
    information = reader.GetOutputInformation(0)
    times = information.Get(reader.GetExecutive().TIME_STEPS())
    reader.UpdateTimeStep(times[-1] if times else 0.0)
    return reader


def _fluent(path: str) -> Any:
    from vtkmodules.vtkIOFLUENTCFF import vtkFLUENTCFFReader

    return _updated(vtkFLUENTCFFReader(), path)


def _xml(path: str) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    return _updated(vtkXMLGenericDataObjectReader(), path)


def _updated(reader: Any, path: str) -> Any:
    reader.SetFileName(path)
    reader.Update()
    return reader


def _vtk(kind: str, path: str) -> tuple[list[dict[str, Any]], list[str]]:
    """The fields of a `via_vtk.Piece` for each data set in the file, and VTK's errors."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    reader = {"exodus": _exodus, "cgns": _cgns, "fluent": _fluent, "xml": _xml}[kind](path)
    pieces = list(_pieces(reader.GetOutputDataObject(0), ()))
    messages = str(window.GetOutput()).split("\n\n")
    return pieces, [text.split("): ", 1)[-1].strip() for text in messages if text.strip().startswith("ERROR")]


def _pieces(data: Any, names: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    if data is None:
        return
    if data.IsA("vtkDataObjectTree"):
        members = data.NewTreeIterator()
        members.VisitOnlyLeavesOff()
        members.TraverseSubTreeOff()
        members.InitTraversal()
        while not members.IsDoneWithTraversal():
            name = members.GetCurrentMetaData().Get(data.NAME()) if members.HasCurrentMetaData() else None
            name = name.decode("latin-1") if isinstance(name, bytes) else name
            yield from _pieces(members.GetCurrentDataObject(), (*names, name or ""))
            members.GoToNextItem()
    elif data.GetNumberOfCells():
        yield {"names": names, **_arrays(data)}


def _arrays(data: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    def values(array: Any) -> Any:
        return vtk_to_numpy(array).copy()  # type: ignore[no-untyped-call,unused-ignore]

    def fields(attributes: Any) -> dict[str, Any]:
        arrays = map(attributes.GetArray, range(attributes.GetNumberOfArrays()))
        return {array.GetName(): values(array) for array in arrays if array is not None and array.GetName()}

    grid = data
    if not data.IsA("vtkUnstructuredGrid"):
        converter: Any = vtkAppendFilter()
        converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
        converter.AddInputData(data)
        converter.Update()
        grid = converter.GetOutput()
    return {
        "points": values(grid.GetPoints().GetData()).astype(float),
        "types": list(map(grid.GetCellType, range(grid.GetNumberOfCells()))),
        "offsets": values(grid.GetCells().GetOffsetsArray()).astype("int64"),
        "nodes": values(grid.GetCells().GetConnectivityArray()).astype("int64"),
        "point_data": fields(grid.GetPointData()),
        "cell_data": fields(grid.GetCellData()),
    }


def _main(kind: str, path: str, result: str) -> int:
    try:
        Path(result).write_bytes(pickle.dumps(_meshio(path) if kind == "meshio" else _vtk(kind, path)))
    except ImportError as error:
        sys.stderr.write(f"this needs a package: pip install {str(error.name).split('.')[0].removesuffix('modules')}")
    except Exception as error:
        sys.stderr.write(f"{type(error).__name__}: {error}")
    else:
        return 0
    return 1


if __name__ == "__main__":
    raise SystemExit(_main(*sys.argv[2:5]))
