"""Arrays from HDF5 files."""

import io
import math
from typing import Any

import h5py
import numpy as np

from fechaos.mesh.raw import MAX_BYTES, damaged, within_limit
from fechaos.support.types import Array


def hdf5_file(data: bytes) -> Any:
    """The `h5py.File` with these contents."""
    return h5py.File(io.BytesIO(data))


def stored(dataset: Any, part: tuple[slice, ...] = ()) -> Array:
    """The values of a dataset, or a `part` of them, unless it claims more than the file holds."""
    size = within_limit(math.prod(dataset.shape) * dataset.dtype.itemsize, "bytes in one array", MAX_BYTES)
    if size > 2**20 + 10_000 * dataset.id.get_storage_size():  # far beyond what compression achieves
        raise damaged(f"{dataset.name} claims more than the file holds")
    return np.asarray(dataset[part])
