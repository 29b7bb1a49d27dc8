"""Solutions in HDF5 checkpoints; docs/results.md describes the format."""

import dataclasses
import errno
import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import compress, product
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import CheckpointFile, Cofunction, Ensemble, Function, FunctionSpace, MixedFunctionSpace
from mpi4py import MPI

from ..common.collective import on_root, raised_everywhere
from ..common.paths import as_path, new_draft, publish, require_file, require_room, short_path
from ..common.progress import progress
from ..data.ensembles import checked_ensemble, ensemble_members
from ..forms.assemblers import set_values
from ..forms.components import Component, components_of
from ..forms.supports import Support
from ..meshes.tags import mesh_tags, set_tags
from . import stored_series
from .record import FIELDS, LogMisfit, Record, Report
from .series import TimeSeries
from .signals import Signals

FORMAT_VERSION = 5
RECORD = "fem_ocp"
#: What a file takes beside its fields, at the least.
LEAST_BYTES = 100_000


def save(solution: Record, path: Any) -> None:
    """Write a draft beside `path`, and rename it once it is whole."""
    path = Path(os.path.realpath(as_path(path)))
    members = solution.members
    record = _as_record(solution)
    draft = on_root(members.whole, lambda: new_draft(path))
    try:
        with _plain_errors(path), progress("Saving") as report:
            entries = solution.V.dim() * len(solution.fields) * len(solution.times)
            on_root(members.whole, lambda: require_room(draft, 8 * entries + LEAST_BYTES))
            in_blocks = _save_by_firedrake(solution, draft)
            _save_in_blocks(solution, draft, in_blocks, report)
            on_root(members.whole, lambda: _publish(draft, record, path))
    finally:
        if members.whole.rank == 0:
            draft.unlink(missing_ok=True)


@contextmanager
def _plain_errors(path: Path) -> Iterator[None]:
    """Raise what HDF5 and PETSc make of Ctrl-C, or of a full disk, as Python would."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause:
            raise cause from None
        if not isinstance(error, OSError | RuntimeError):
            raise
        number = getattr(error, "errno", None) or errno.EIO
        message = f"Cannot write this ({os.strerror(number)}); make room on the disk, or choose another folder"
        raise OSError(number, message, str(path)) from error


def _as_record(solution: Record) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "mesh": solution.mesh.name,
        "tags": mesh_tags(solution.mesh),
        "times": solution.times.tolist(),
        "fields": list(solution.fields),
        **dataclasses.asdict(solution.report),
        **solution.signals.to_json(),
        "estimates": {name: each if isinstance(each, float) else None for name, each in solution.estimates.items()},
        "standard_errors": {name: each if each < np.inf else None for name, each in solution.standard_errors.items()},
        "covariance": [[each if np.isfinite(each) else None for each in row] for row in solution.covariance.tolist()],
        "logs": solution.logs and dataclasses.asdict(solution.logs),
        "held": solution.held,
        "supports": [[each.index, support.tags] for each, support in solution.supports.items()],
        "gradient": solution.gradient and {name: _as_json(each) for name, each in solution.gradient.items()},
        "components": [_described(solution, each) for each in solution.components if each.label is not None],
    }


def _save_by_firedrake(solution: Record, draft: Path) -> list[Component]:
    """Save all but the later steps of the components that are returned. One member writes, and all take part."""
    members, mesh = solution.members, solution.mesh
    fields = [each for each in solution.components if not each.is_lumped]
    with ExitStack() as stack:
        file = None
        with raised_everywhere(members.across):
            if members.index == 0:
                file = stack.enter_context(CheckpointFile(stack.enter_context(short_path(draft)), "w", comm=mesh.comm))
                file.save_mesh(mesh)
                _save_named_functions(solution, file)
            is_plain = [file and stored_series.save_places(file, each.space, f"places_{each.index}") for each in fields]
        in_blocks = list(compress(fields, members.across.bcast(is_plain)))
        for step in range(1 if in_blocks == fields else len(solution.times)):
            values = {name: solution.values(name, step) for name in solution.fields}
            with raised_everywhere(members.across):
                for name, each in product(values, fields) if file else ():
                    if not step or each not in in_blocks:
                        function = Function(each.space, name=_stored_name(name, each.index, each.label is not None))
                        set_values(function, values[name][each.stored])
                        file.save_function(function, idx=step)  # type: ignore[union-attr]
    members.whole.Barrier()
    return in_blocks


def _save_named_functions(solution: Record, file: CheckpointFile) -> None:
    for number, each in enumerate(solution.estimates.values()):
        if not isinstance(each, float):
            file.save_function(each, name=f"estimate_{number}")
    for number, each in enumerate((solution.gradient or {}).values()):
        if isinstance(each, Cofunction):
            file.save_function(Function(each.function_space().dual(), each.dat), name=f"gradient_{number}")


def _save_in_blocks(solution: Record, draft: Path, parts: list[Component], report: Callable[[float], None]) -> None:
    """Save all steps of some components. The first rank writes."""
    whole, comm, count = solution.members.whole, solution.mesh.comm, len(solution.times)
    names = {
        (name, each): _stored_name(name, each.index, each.label is not None)
        for name, each in product(solution.fields, parts)
    }
    paths = on_root(whole, lambda: stored_series.lengthen(draft, list(names.values()), count))
    for steps in stored_series.blocks(range(count), solution.V.dim()):
        for name in solution.fields:
            values = np.empty((len(steps), solution.components[-1].stored.stop))
            for row, step in zip(values, steps, strict=True):
                row[:] = solution.values(name, step)
            for each in parts:
                by_ranks = comm.gather(values[:, each.stored]) if comm.size > 1 else [values[:, each.stored]]
                with raised_everywhere(whole):
                    if whole.rank == 0:
                        joined = np.hstack(by_ranks) if comm.size > 1 else by_ranks[0]
                        stored_series.write(draft, paths[names[name, each]], steps, joined)
        report(steps.stop / count)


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
        values = _load_fields(file, mesh, components, names, share)
    set_tags(mesh, record["tags"])
    series = {
        name: TimeSeries(name, V, len(times), members, dict(zip(share, values[name], strict=True)).__getitem__)
        for name in names
    }
    if "control_is_averaged" not in record and record["scheme"] == "crank-nicolson" and "control" in names:
        # It is if it was bounded, and so is not the adjoint over γ.
        pairs = zip(values["control"], values["adjoint"], strict=True)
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
    parts = components_of(V)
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
        record.get("held", []),
        {parts[index]: Support(parts[index].space, tuple(tags)) for index, tags in record.get("supports", [])},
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


def _load_fields(
    file: CheckpointFile, mesh: Any, components: list[dict[str, Any]], names: list[str], steps: range
) -> dict[str, np.ndarray]:
    """Return by name this rank's entries (step, entry)."""
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    with progress("Loading") as report:
        for index, each in enumerate(components or [{"values": None}]):
            read = None if each["values"] else stored_series.reader(file, mesh, f"places_{index}")
            for number, name in enumerate(names if steps else ()):
                if read is None:
                    parts[name].append(np.array(each["values"][name])[steps, None])
                else:
                    parts[name].append(read(_stored_name(name, index, bool(components)), steps))
                report((index + number / len(names)) / max(1, len(components)))
    return {name: some[0] if len(some) == 1 else np.hstack(some or [np.zeros(0)]) for name, some in parts.items()}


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
