"""Solutions in HDF5 checkpoints; docs/results.md describes the format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import CheckpointFile, Cofunction, Ensemble, Function, FunctionSpace, MixedFunctionSpace
from mpi4py import MPI

from ..common.collective import on_root, raised_everywhere
from ..common.paths import as_path, new_draft, publish, require_file, short_path
from ..common.progress import progress
from ..data.ensembles import checked_ensemble, ensemble_members
from ..forms.components import Component
from ..meshes.tags import mesh_tags, set_tags
from .record import FIELDS, LogMisfit, Record, Report
from .series import TimeSeries
from .signals import Signals

FORMAT_VERSION = 5
RECORD = "fem_ocp"


def save(solution: Record, path: Any) -> None:
    """Write a draft beside `path`, and rename it once it is whole."""
    path = Path(os.path.realpath(as_path(path)))
    members, mesh = solution.members, solution.mesh
    draft = on_root(members.whole, lambda: new_draft(path))
    record = {
        "format_version": FORMAT_VERSION,
        "mesh": mesh.name,
        "tags": mesh_tags(mesh),
        "times": solution.times.tolist(),
        "fields": list(solution.fields),
        **dataclasses.asdict(solution.report),
        **solution.signals.to_json(),
        "estimates": {name: each if isinstance(each, float) else None for name, each in solution.estimates.items()},
        "standard_errors": {name: each if each < np.inf else None for name, each in solution.standard_errors.items()},
        "covariance": [[each if np.isfinite(each) else None for each in row] for row in solution.covariance.tolist()],
        "logs": solution.logs and dataclasses.asdict(solution.logs),
        "gradient": solution.gradient and {name: _as_json(each) for name, each in solution.gradient.items()},
        "components": [_described(solution, each) for each in solution.components if each.label is not None],
    }
    names = [
        _stored_name(name, each.index, each.label is not None)
        for name in solution.fields
        for each in solution.components
        if not each.is_lumped
    ]
    try:
        with raised_everywhere(members.across), progress("Saving") as report:
            with solution.frames(report) as frames:
                if members.index == 0:
                    with short_path(draft) as name, CheckpointFile(name, "w", comm=mesh.comm) as file:
                        file.save_mesh(mesh)
                        for number, each in enumerate(solution.estimates.values()):
                            if not isinstance(each, float):
                                file.save_function(each, name=f"estimate_{number}")
                        for number, each in enumerate((solution.gradient or {}).values()):
                            if isinstance(each, Cofunction):
                                file.save_function(
                                    Function(each.function_space().dual(), each.dat), name=f"gradient_{number}"
                                )
                        for step, functions in enumerate(frames):
                            for function, stored_name in zip(functions, names, strict=True):
                                file.save_function(function, idx=step, name=stored_name)
        members.whole.Barrier()
        on_root(members.whole, lambda: _publish(draft, record, path))
    finally:
        if members.whole.rank == 0:
            draft.unlink(missing_ok=True)


def _stored_name(field: str, index: int, is_mixed: bool) -> str:
    return f"{field}_{index}" if is_mixed else field


def _as_json(derivative: Any) -> Any:
    return None if isinstance(derivative, Cofunction) else np.asarray(derivative).tolist()


def _described(solution: Record, component: Component) -> dict[str, Any]:
    """Return a component's name, and if it is "R" its values."""
    values = (
        {name: solution.lumped(name)[component].tolist() for name in solution.fields} if component.is_lumped else None
    )
    return {"name": solution.V[component.index].name, "values": values}


def _publish(draft: Path, record: dict[str, Any], path: Path) -> None:
    with h5py.File(draft, "a") as file:
        file[RECORD] = json.dumps(record)
        file[RECORD].attrs["format_version"] = FORMAT_VERSION
    publish(draft, path)


def load(path: Any, comm: MPI.Comm, ensemble: Ensemble | None) -> Record:
    """Read a checkpoint of any version up to ours."""
    file_path = as_path(path)
    ensemble = checked_ensemble(ensemble)
    whole = comm if ensemble is None else ensemble.global_comm
    record = on_root(whole, lambda: _read_record(file_path))
    times = np.array(record["times"])
    names = record.get("fields", FIELDS)
    comm = comm if ensemble is None else ensemble.comm
    with short_path(file_path) as name, CheckpointFile(name, "r", comm=comm) as file:
        mesh = file.load_mesh(record["mesh"])
        members = ensemble_members(mesh, ensemble)
        components = record.get("components", [])
        V = _load_space(file, mesh, components)
        gradient = record.get("gradient") and _load_gradient(file, mesh, record["gradient"])
        share = members.share(len(times))
        estimates = {
            name: file.load_function(mesh, f"estimate_{number}") if value is None else float(value)
            for number, (name, value) in enumerate(record.get("estimates", {}).items())
        }
        values: dict[str, dict[int, np.ndarray]] = {name: {} for name in names}
        with progress("Loading") as report:
            for step in share:
                for name in names:
                    values[name][step] = _load_field(file, mesh, components, name, step)
                report((step - share.start) / len(share))
    set_tags(mesh, record["tags"])
    series = {name: TimeSeries(name, V, len(times), members, values[name].__getitem__) for name in names}
    if "control_is_averaged" not in record and record["scheme"] == "crank-nicolson" and "control" in names:
        # It is if it was bounded, and so is not the adjoint over γ.
        pairs = zip(values["control"].values(), values["adjoint"].values(), strict=True)
        is_free = all(np.allclose(record["gamma"] * u, p * (u != 0), 1e-12, 0) for u, p in pairs)
        record["control_is_averaged"] = not all(whole.allgather(is_free))
    known = [each.name for each in dataclasses.fields(Report)]
    errors = {name: np.inf if error is None else error for name, error in record.get("standard_errors", {}).items()}
    # Version 3 has no more of it than the diagonal.
    covariance = np.array(record.get("covariance", [[None] * len(errors)] * len(errors)), float).reshape(
        (len(errors),) * 2
    )
    np.fill_diagonal(
        covariance, np.fmin(covariance.diagonal(), np.inf) if "covariance" in record else np.square([*errors.values()])
    )
    return Record(
        V,
        members,
        times,
        series,
        Report(**{key: record[key] for key in known if key in record}),
        Signals.from_json(record),
        estimates,
        errors,
        covariance,
        LogMisfit(**record["logs"]) if record.get("logs") else None,
        gradient,
    )


def _load_space(file: CheckpointFile, mesh: Any, components: list[dict[str, Any]]) -> Any:
    if not components:
        return file.load_function(mesh, FIELDS[0], idx=0).function_space()
    spaces = []
    for index, each in enumerate(components):
        if each["values"] is None:
            element = file.load_function(mesh, _stored_name(FIELDS[0], index, True), idx=0).ufl_element()
            spaces.append(FunctionSpace(mesh, element, name=each["name"]))
        else:
            spaces.append(FunctionSpace(mesh, "R", 0, name=each["name"]))
    return MixedFunctionSpace(spaces)


def _load_field(file: CheckpointFile, mesh: Any, components: list[dict[str, Any]], name: str, step: int) -> np.ndarray:
    parts = []
    for index, each in enumerate(components or [{"values": None}]):
        if each["values"] is None:
            parts.append(file.load_function(mesh, _stored_name(name, index, bool(components)), idx=step).dat.data_ro)
        else:
            parts.append([each["values"][name][step]])
    return np.concatenate(parts)


def _load_gradient(file: CheckpointFile, mesh: Any, stored: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for number, (name, value) in enumerate(stored.items()):
        if value is None:
            function = file.load_function(mesh, f"gradient_{number}")
            found[name] = Cofunction(function.function_space().dual(), function.dat, name=name)
        else:
            found[name] = np.array(value) if isinstance(value, list) else float(value)
    return found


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
