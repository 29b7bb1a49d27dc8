"""A field's steps in a CheckpointFile, written and read in blocks, since Firedrake takes milliseconds for each.

Firedrake writes the first step, which makes the dataset (step, entry). Beside it goes a field that holds each entry's
place in that dataset, so loading that one tells a reader on any ranks where its own entries are.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import CheckpointFile, Function

from ..forms.assemblers import set_values
from ..forms.numbering import stored_size

#: So many numbers are moved at once.
BLOCK_ENTRIES = 2**22


def blocks(steps: range, entries: int) -> Iterator[range]:
    """Yield the steps in runs that take little memory."""
    length = max(1, BLOCK_ENTRIES // entries)
    return (steps[first : first + length] for first in range(0, len(steps), length))


def datasets(file: h5py.File) -> dict[str, str]:
    """Return by a Function's name the path of its dataset. One that Firedrake stores in another space has none."""
    paths: list[str] = []
    file["topologies"].visit(paths.append)
    parts = (path.split("/") for path in paths)
    return {each[-1]: "/".join(["topologies", *each]) for each in parts if each[-3:-1] == ["vecs", each[-1]]}


def save_places(file: CheckpointFile, space: Any, name: str) -> bool:
    """Save the field of places for a space. Return whether its Functions are stored entry for entry."""
    places = Function(space, name=name)
    size = stored_size(space)
    set_values(places, (space.comm.exscan(size) or 0) + np.arange(size, dtype=float))
    file.save_function(places)
    return name in datasets(file.h5pyfile)


def lengthen(path: Path, names: list[str], count: int) -> dict[str, str]:
    """Make room for so many steps in the datasets of some Functions, and return their paths."""
    with h5py.File(path, "a") as file:
        paths = datasets(file)
        for name in names:
            first = file[paths[name]]
            attributes, shape = dict(first.attrs), first.shape
            del file[paths[name]]
            file.create_dataset(paths[name], (count, *shape[1:]), float).attrs.update(attributes)
            for group in file[paths[name]].parent.values():
                for key in (key for key in group.attrs if key.endswith("_index")):
                    group.attrs[key] = np.arange(count, dtype=float)
    return paths


def write(path: Path, dataset: str, steps: range, values: np.ndarray) -> None:
    """Write the entries of all ranks (step, entry) at some steps."""
    with h5py.File(path, "a") as file:
        file[dataset][steps.start : steps.stop] = values.reshape(-1, *file[dataset].shape[1:])


def reader(file: CheckpointFile, mesh: Any, places_name: str) -> Callable[[str, range], np.ndarray]:
    """Return the function from a Function's name and some steps to this rank's entries (step, entry)."""
    paths = datasets(file.h5pyfile)

    def by_firedrake(name: str, steps: range) -> np.ndarray:
        return np.array([file.load_function(mesh, name, idx=step).dat.data_ro.ravel() for step in steps])

    if places_name not in paths:
        return by_firedrake
    places = file.load_function(mesh, places_name).dat.data_ro.ravel().astype(int)

    def in_blocks(name: str, steps: range) -> np.ndarray:
        dataset = file.h5pyfile[paths[name]]
        values = np.empty((len(steps), len(places)))
        for run in blocks(steps, dataset.size // len(dataset)):
            rows = dataset[run.start : run.stop].reshape(len(run), -1)
            rows.take(places, axis=1, out=values[run.start - steps.start : run.stop - steps.start], mode="clip")
        return values

    return in_blocks
