"""Solutions as ParaView time series."""

import hashlib
import os
import re
from pathlib import Path
from typing import Any

from firedrake import VTKFile

from ..common.collective import on_root, raised_everywhere
from ..common.paths import as_path, require_writable
from ..common.progress import progress
from .record import Record


def write_vtk(solution: Record, path: Any) -> None:
    """Write all fields at all times. A path without a suffix gets ``.pvd``."""
    path = as_path(path)
    members = solution.members
    if path.suffix.lower() not in ("", ".pvd"):
        raise ValueError(f"path '{path}' ends in {path.suffix}; a ParaView time series ends in .pvd.")
    path = path.with_suffix(".pvd")
    on_root(members.whole, lambda: require_writable(path))
    plain = _plainly_named(path)
    with raised_everywhere(members.across), progress("Writing") as report, solution.frames(report) as frames:
        if members.index == 0:
            file = VTKFile(str(plain), comm=solution.mesh.comm)
            for functions, time in zip(frames, solution.times, strict=True):
                file.write(*functions, time=float(time))
    members.whole.Barrier()
    on_root(members.whole, lambda: plain.replace(path))


def _plainly_named(path: Path) -> Path:
    """Firedrake puts the folder's name into XML as ASCII, unescaped. So that gets a name which can stand there."""
    stem = re.sub(r"""[^ -~]|[&<>"]""", "_", path.stem)[:200]
    if stem == path.stem and not path.with_suffix("").is_file():
        return path
    return path.with_name(f"{stem}-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:6]}.pvd")
