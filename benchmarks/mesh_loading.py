"""Time and memory of `load_mesh` on boxes of tetrahedra, by format and size.

    python benchmarks/mesh_loading.py [--cells 100000 1000000] [--formats gmsh41 vtu]

Each file is loaded in a fresh process. Memory is that process's peak less its peak after the imports.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import meshio
import numpy as np
import skfem

from fechaos.mesh.load import load_mesh
from fechaos.mesh.measures import cell_measures

FORMATS = {
    "gmsh22": (".msh", {"file_format": "gmsh22", "binary": False}),
    "gmsh41": (".msh", {"file_format": "gmsh", "binary": False}),
    "gmsh41-binary": (".msh", {"file_format": "gmsh"}),
    "abaqus": (".inp", {}),
    "nastran": (".bdf", {"point_format": "free"}),
    "med": (".med", {}),
    "medit": (".mesh", {}),
    "netgen": (".vol", {}),
    "vtk": (".vtk", {"binary": False}),
    "vtu": (".vtu", {}),
    "xdmf": (".xdmf", {}),
}


def write_box(path, cells, options):
    side = np.arange(round((cells / 6) ** (1 / 3)) + 1.0)
    box = skfem.MeshTet.init_tensor(side, side, side)
    ones = [np.ones(box.nelements, dtype=int)]
    tags = {"gmsh:physical": ones, "gmsh:geometrical": ones} if options.get("file_format") == "gmsh22" else {}
    meshio.write(path, meshio.Mesh(box.p.T, [("tetra", box.t.T)], cell_data=tags), **options)
    return side[-1] ** 3


def peak_megabytes():
    """The peak resident memory of this process, on Linux. That of `resource` would include the parent's."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else np.nan


def timed_load(path):
    memory, start = peak_megabytes(), time.process_time()
    mesh = load_mesh(path)
    return time.process_time() - start, peak_megabytes() - memory, mesh.nelements, cell_measures(mesh).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cells", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=["gmsh41", "abaqus", "vtu"])
    arguments = parser.parse_args()
    print(f"{'format':14} {'cells':>10} {'file MB':>8} {'CPU s':>7} {'µs/cell':>8} {'peak MB':>8} {'B/cell':>7}")
    for name in arguments.formats:
        suffix, options = FORMATS[name]
        for wanted in arguments.cells:
            spawn = multiprocessing.get_context("spawn")
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as fresh:
                path = Path(folder) / f"box{suffix}"
                volume = write_box(path, wanted, options)
                seconds, memory, cells, loaded_volume = fresh.submit(timed_load, path).result()
                np.testing.assert_allclose(loaded_volume, volume)
                print(
                    f"{name:14} {cells:10,} {path.stat().st_size / 2**20:8.1f} {seconds:7.2f} "
                    f"{1e6 * seconds / cells:8.1f} {memory:8.0f} {2**20 * memory / cells:7.0f}"
                )


if __name__ == "__main__":
    main()
