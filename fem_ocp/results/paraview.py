"""Solutions as ParaView time series: a .pvd file, and beside it a folder of VTK's XML files with raw data."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from firedrake import FunctionSpace, TrialFunction, VectorFunctionSpace, assemble, interpolate

from ..all_at_once.system.elliptic import multiply
from ..common.collective import on_root, raised_everywhere
from ..common.paths import as_path, replacing, require_writable
from ..common.progress import progress
from ..forms.numbering import with_halos
from ..forms.spaces import has_point_values
from ..forms.supports import Support
from ..internals import vtk_cells, vtk_element
from .record import Record

#: Arrays by name, as (point,) or (point, 3).
Arrays = dict[str, np.ndarray]
#: The characters that XML cannot hold, even escaped.
NOT_XML = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")
LONGEST_STEM = 200


def write_vtk(solution: Record, path: Any) -> None:
    """Write all fields at all times. A path without a suffix gets ``.pvd``.

    The frames go into a draft folder, so an earlier series stays whole until all are there.
    """
    path = as_path(path)
    if path.suffix.lower() not in ("", ".pvd"):
        raise ValueError(f"path '{path}' ends in {path.suffix}; a ParaView time series ends in .pvd.")
    path = path.with_suffix(".pvd")
    whole = solution.members.whole
    on_root(whole, lambda: require_writable(path))
    folder = on_root(whole, lambda: _folder_beside(path))
    draft = on_root(whole, lambda: Path(tempfile.mkdtemp(".part", ".", path.parent)))
    try:
        frames = _write_frames(solution, draft / folder.name)
        on_root(whole, lambda: _publish(path, draft, folder, frames, solution.times))
    finally:
        if whole.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _folder_beside(path: Path) -> Path:
    stem = os.fsencode(NOT_XML.sub("_", path.stem))[:LONGEST_STEM].decode(errors="ignore")
    if stem == path.stem and not path.with_suffix("").is_file():
        return path.with_suffix("")
    return path.with_name(f"{stem}-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:6]}")


def _write_frames(solution: Record, stem: Path) -> list[str]:
    """Write the files of each time, whose paths start with a `stem`. Return the names that the series lists."""
    mesh, members = solution.mesh, solution.members
    comm = mesh.comm
    fields = [each for each in solution.components if not each.is_lumped]
    element = vtk_element(mesh, [each.space for each in fields])
    at_points = {each: _onto(element, each.space) for each in fields}
    is_outside = {each: _outside(element, solution.support(each)) for each in fields}
    points = _onto(element, mesh.coordinates.function_space())(mesh.coordinates.dat.data_ro.ravel())
    cells = vtk_cells(VectorFunctionSpace(mesh, element))
    frames = []
    with progress("Writing") as report:
        for step in range(len(solution.times)):
            arrays = {}
            for name in solution.fields:
                values = solution.values(name, step)
                for each in fields:
                    title = name if each.label is None else f"{name} {each.label}"
                    arrays[title] = at_points[each](values[each.stored])
                    if (marks := is_outside[each]) is not None:
                        arrays[title] = np.where(marks, np.nan, arrays[title].T).T
            frame = f"{stem.name}_{step}"
            pieces = [f"{frame}_{rank}.vtu" for rank in range(comm.size)] if comm.size > 1 else [f"{frame}.vtu"]
            frames.append(f"{frame}.pvtu" if comm.size > 1 else pieces[0])
            with raised_everywhere(members.whole):
                if members.index == 0:
                    _write_piece(stem.with_name(pieces[comm.rank]), points, cells, arrays)
                if members.whole.rank == 0 and comm.size > 1:
                    stem.with_name(frames[-1]).write_bytes(_list_of_pieces(pieces, points, arrays))
            report(step / len(solution.times))
    return frames


def _onto(element: Any, space: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from a field's stored entries to its values at the points of VTK's element."""
    mesh, own = space.mesh(), space.ufl_element()
    target = (
        VectorFunctionSpace(mesh, element, dim=space.value_size) if space.value_shape else FunctionSpace(mesh, element)
    )
    is_same = (
        has_point_values(space) and (own.family(), own.degree()) == (element.family(), 1) and element.degree() == 1
    )
    is_same = is_same and own.family() in ("Lagrange", "Q")
    matrix = None if is_same else assemble(interpolate(TrialFunction(space), target)).petscmat

    def at_points(stored: np.ndarray) -> np.ndarray:
        values = with_halos(target, stored if matrix is None else multiply(matrix, stored))
        if not space.value_shape:
            return values
        return np.pad(values.reshape(-1, space.value_size), ((0, 0), (0, max(0, 3 - space.value_size))))

    return at_points


def _outside(element: Any, support: Support | None) -> np.ndarray | None:
    """Mark the points that lie beyond a support. ParaView leaves their NaN out of its colours."""
    if support is None:
        return None
    space = FunctionSpace(support.measure.ufl_domain(), element)
    return with_halos(space, 1.0 * Support(space, support.tags).is_outside) > 0


def _attributes(name: str, array: np.ndarray) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind] + str(8 * array.itemsize)
    count = array.shape[1] if array.ndim > 1 else 1
    return f'Name={quoteattr(NOT_XML.sub("_", name))} type="{kind}" NumberOfComponents="{count}"'


def _opening(kind: str) -> str:
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<VTKFile type="{kind}" version="0.1" byte_order="LittleEndian" header_type="UInt64">\n'
    )


def _write_piece(path: Path, points: np.ndarray, cells: Arrays, arrays: Arrays) -> None:
    lines = [f'<UnstructuredGrid><Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells["types"])}">']
    blocks: list[Any] = []
    offset = 0
    for section, named in {"Points": {"coordinates": points}, "Cells": cells, "PointData": arrays}.items():
        lines.append(f"<{section}{_shown(named) * (section == 'PointData')}>")
        for name, array in named.items():
            lines.append(f'<DataArray {_attributes(name, array)} format="appended" offset="{offset}"/>')
            blocks += [array.nbytes.to_bytes(8, "little"), np.ascontiguousarray(array, array.dtype.newbyteorder("<"))]
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    lines += ["</Piece></UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    with open(path, "wb") as file:
        header = _opening("UnstructuredGrid") + "\n".join(lines)
        file.writelines([header.encode(), *blocks, b"\n</AppendedData>\n</VTKFile>\n"])


def _shown(arrays: Arrays) -> str:
    """Return the attribute that has ParaView show the first array at once."""
    name, array = next(iter(arrays.items()))
    return f" {'Vectors' if array.ndim > 1 else 'Scalars'}={quoteattr(NOT_XML.sub('_', name))}"


def _list_of_pieces(pieces: list[str], points: np.ndarray, arrays: Arrays) -> bytes:
    lines = [
        f"<PUnstructuredGrid><PPoints><PDataArray {_attributes('coordinates', points)}/></PPoints>",
        f"<PPointData{_shown(arrays)}>",
        *(f"<PDataArray {_attributes(name, array)}/>" for name, array in arrays.items()),
        "</PPointData>",
        *(f"<Piece Source={quoteattr(each)}/>" for each in pieces),
        "</PUnstructuredGrid></VTKFile>\n",
    ]
    return (_opening("PUnstructuredGrid") + "\n".join(lines)).encode()


def _publish(path: Path, draft: Path, folder: Path, frames: list[str], times: np.ndarray) -> None:
    """Move the frames to their folder, which may hold other files too, and list them in the .pvd file."""
    rows = [
        f'<DataSet timestep="{time!r}" file={quoteattr(f"{folder.name}/{frame}")}/>\n'
        for frame, time in zip(frames, times.tolist(), strict=True)
    ]
    with replacing(path) as listing:
        listing.write_bytes(f"{_opening('Collection')}<Collection>\n{''.join(rows)}</Collection></VTKFile>\n".encode())
        folder.mkdir(exist_ok=True)
        for each in list(draft.iterdir()):
            shutil.move(each, folder / each.name)
