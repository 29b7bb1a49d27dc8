"""Arrays in HDF5 and netCDF files, which may declare far more than they store."""

import math
import os
from typing import Any

import numpy as np

from ..files import allowed_bytes
from ..raw import BadMesh


def read_array(array: Any, stored: int) -> np.ndarray:
    """Return an array's values, unless it is too large for a file of `stored` bytes."""
    if math.prod(array.shape) * np.dtype(array.dtype).itemsize > allowed_bytes(stored):
        raise BadMesh(f"its array '{array.name}' has a size that the file cannot hold; export it again.")
    return np.asarray(array[...])


def read_dataset(dataset: Any) -> np.ndarray:
    """Return the values of a dataset in a file on disk."""
    return read_array(dataset, os.path.getsize(dataset.file.filename))
