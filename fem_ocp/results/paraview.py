"""Solutions as ParaView time series."""

from typing import Any

from firedrake import VTKFile

from ..common.collective import on_root, raised_everywhere
from ..common.paths import as_path, require_writable
from ..common.progress import progress
from .solution import Solution


def write_vtk(solution: Solution, path: Any) -> None:
    """Write all fields at all times. A path without a suffix gets ``.pvd``."""
    path, members = as_path(path), solution._members
    if path.suffix.lower() not in ("", ".pvd"):
        raise ValueError(f"path '{path}' ends in {path.suffix}; a ParaView time series ends in .pvd.")
    path = path.with_suffix(".pvd")
    on_root(members.whole, lambda: require_writable(path))
    with raised_everywhere(members.across), progress("Writing") as report, solution._frames(report) as frames:
        if members.index == 0:
            file = VTKFile(str(path), comm=solution._V.mesh().comm)
            for functions, time in zip(frames, solution.times, strict=True):
                file.write(*functions, time=float(time))
    members.whole.Barrier()
