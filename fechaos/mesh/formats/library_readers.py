"""The readers that apart.py runs, as a script. It imports nothing from this package, to start quickly."""

import contextlib
import faulthandler
import io
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

Fields = dict[str, Any]  # those of a `via_vtk.Piece`


def _meshio(path: str) -> tuple[Any, str]:
    """The mesh, and what meshio printed about it. Python's warnings are about the code, not the file."""
    import meshio

    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            return meshio.read(path), printed.getvalue()
    finally:
        sys.stderr.write(printed.getvalue())


def _netcdf(path: str) -> dict[str, tuple[Any, dict[str, Any]]]:
    """The values and the attributes of each variable. Of one that runs over time, only the last step is kept."""
    import netCDF4

    variables = {}
    # From a file, netCDF would give zeros for what is cut off.
    with netCDF4.Dataset("memory", memory=Path(path).read_bytes()) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        for name, variable in file.variables.items():
            values = variable[-1:] if variable.dimensions[:1] == ("time_step",) else variable[...]
            variables[name] = values, vars(variable)
    return variables


def _cgns(path: str) -> Iterator[Fields]:
    from vtkmodules.vtkIOCGNSReader import vtkCGNSReader

    reader: Any = vtkCGNSReader()
    reader.SetFileName(path)
    reader.UpdateInformation()
    reader.LoadBndPatchOn()
    reader.EnableAllBases()
    reader.EnableAllFamilies()
    reader.EnableAllCellArrays()
    reader.EnableAllPointArrays()
    return _last_step(reader)


def _fluent(path: str) -> Iterator[Fields]:
    from vtkmodules.vtkIOFLUENTCFF import vtkFLUENTCFFReader

    reader: Any = vtkFLUENTCFFReader()
    reader.SetFileName(path)
    reader.Update()
    return _pieces(reader.GetOutputDataObject(0), ())


def _hdf(path: str) -> Iterator[Fields]:
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader: Any = vtkHDFReader()
    if hasattr(reader, "SetMergeParts"):  # Some versions put the parts in one grid, without joining their nodes.
        reader.SetMergeParts(False)
    reader.SetFileName(path)
    reader.UpdateInformation()
    return _last_step(reader)


def _xml(files: list[tuple[str, str, list[list[int]]]]) -> Iterator[Fields]:
    """Each file comes with its type and, if it is structured, the extents to read. Its pieces are named by its path."""
    from vtkmodules import vtkIOXML

    for path, kind, extents in files:
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
        reader.SetFileName(path)
        if not extents:
            reader.Update()
            yield from _pieces(reader.GetOutputDataObject(0), (path,))
        for extent in extents:
            reader.UpdateExtent(extent)
            yield from _pieces(reader.GetOutputDataObject(0), (path,))


def _last_step(reader: Any) -> Iterator[Fields]:
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())
    reader.UpdateTimeStep(times[-1] if times else 0.0)
    return _pieces(reader.GetOutputDataObject(0), ())


def _vtk(read: Callable[[Any], Iterator[Fields]], argument: Any) -> tuple[list[Fields], list[str]]:
    """Each data set that `read` finds, and VTK's errors."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    pieces = list(read(argument))
    messages = str(window.GetOutput()).split("\n\n")
    return pieces, [text.split("): ", 1)[-1].strip() for text in messages if text.strip().startswith("ERROR")]


def _pieces(data: Any, names: tuple[str, ...]) -> Iterator[Fields]:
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
    elif data.IsA("vtkDataSet") and data.GetNumberOfCells():
        yield {"names": names, **_arrays(data)}


def _arrays(data: Any) -> Fields:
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


_READERS: dict[str, Callable[[Any], Any]] = {
    "meshio": _meshio,
    "netcdf": _netcdf,
    "cgns": partial(_vtk, _cgns),
    "fluent": partial(_vtk, _fluent),
    "hdf": partial(_vtk, _hdf),
    "xml": partial(_vtk, _xml),
}


def _main(request: str, result: str) -> int:
    sys.path[:], seconds, reader, argument = pickle.loads(Path(request).read_bytes())
    # The caller ends this process in time, unless it is killed itself.
    faulthandler.dump_traceback_later(2 * seconds, exit=True, file=1)
    warnings.simplefilter("ignore")
    try:
        Path(result).write_bytes(pickle.dumps(_READERS[reader](argument)))
    except ModuleNotFoundError as error:
        sys.stderr.write(f"this needs a package: pip install {str(error.name).split('.')[0].removesuffix('modules')}")
    except Exception as error:
        sys.stderr.write(f"{type(error).__name__}: {error}")
    else:
        return 0
    return 1


if __name__ == "__main__":
    raise SystemExit(_main(*sys.argv[1:3]))
