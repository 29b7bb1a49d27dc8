"""Solutions in HDF5 checkpoints; docs/guide.md describes the format."""

import dataclasses
import json
import os
import uuid
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import COMM_WORLD, CheckpointFile, Ensemble
from mpi4py import MPI

from ..common.collective import on_root, raised_everywhere
from ..common.paths import as_path, require_file, require_writable
from ..common.progress import progress
from ..meshes.tags import mesh_tags, set_tags
from ..problem import arguments
from .series import TimeSeries
from .solution import FIELDS, Report, Solution

FORMAT_VERSION = 1
RECORD = "fem_ocp"


def save(solution: Solution, path: Any) -> None:
    """Write a draft beside `path`, and rename it once it is whole."""
    path = Path(os.path.realpath(as_path(path)))
    members, mesh = solution._members, solution._V.mesh()
    on_root(members.whole, lambda: require_writable(path))
    draft = on_root(members.whole, lambda: path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part"))
    record = {
        "format_version": FORMAT_VERSION,
        "mesh": mesh.name,
        "tags": mesh_tags(mesh),
        "times": solution.times.tolist(),
        **dataclasses.asdict(solution._report),
    }
    try:
        with raised_everywhere(members.across), progress("Saving") as report:
            with solution._frames(report) as frames:
                if members.index == 0:
                    with CheckpointFile(str(draft), "w", comm=mesh.comm) as file:
                        file.save_mesh(mesh)
                        for step, functions in enumerate(frames):
                            for function in functions:
                                file.save_function(function, idx=step)
        members.whole.Barrier()
        on_root(members.whole, lambda: _publish(draft, record, path))
    finally:
        if members.whole.rank == 0:
            draft.unlink(missing_ok=True)


def _publish(draft: Path, record: dict[str, Any], path: Path) -> None:
    with h5py.File(draft, "a") as file:
        file[RECORD] = json.dumps(record)
        file[RECORD].attrs["format_version"] = FORMAT_VERSION
    with open(draft, "rb") as written:
        os.fsync(written.fileno())
    draft.replace(path)


def load_solution(
    path: str | os.PathLike[str], comm: MPI.Comm = COMM_WORLD, ensemble: Ensemble | None = None
) -> Solution:
    """Read what `Solution.save` wrote, on any number of ranks.

    With an `ensemble`, the mesh is on ``ensemble.comm`` and each member reads its share of the times.
    """
    file_path = as_path(path)
    ensemble = arguments.checked_ensemble(ensemble)
    whole = comm if ensemble is None else ensemble.global_comm
    record = on_root(whole, lambda: _read_record(file_path))
    times = np.array(record["times"])
    with CheckpointFile(str(file_path), "r", comm=comm if ensemble is None else ensemble.comm) as file:
        mesh = file.load_mesh(record["mesh"])
        members = arguments.ensemble_members(mesh, ensemble)
        V = file.load_function(mesh, FIELDS[0], idx=0).function_space()
        share = members.share(len(times))
        values: dict[str, dict[int, np.ndarray]] = {name: {} for name in FIELDS}
        with progress("Loading") as report:
            for step in share:
                for name in FIELDS:
                    values[name][step] = file.load_function(mesh, name, idx=step).dat.data_ro.copy()
                report((step - share.start) / len(share))
    set_tags(mesh, record["tags"])
    series = {name: TimeSeries(name, V, len(times), members, values[name].__getitem__) for name in FIELDS}
    return Solution(V, members, times, series, Report(**{f.name: record[f.name] for f in dataclasses.fields(Report)}))


def _read_record(path: Path) -> dict[str, Any]:
    require_file(path)
    try:
        with h5py.File(path, "r") as file:
            version = int(file[RECORD].attrs["format_version"])
            record: dict[str, Any] = json.loads(file[RECORD][()]) if version <= FORMAT_VERSION else {}
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"'{path}' is cut short, damaged or not a saved solution ({error}); give a file that solution.save wrote."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"'{path}' has format version {version}, and this fem_ocp reads up to {FORMAT_VERSION}; upgrade it."
        )
    return record
