"""Salome's MED files, with their groups."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..elements import SHAPES, quadratic
from ..raw import BadMesh, Block, Group, RawMesh
from .hdf5 import read_array

# The start of each type's name, in the order of `SHAPES`. Its number of nodes follows.
TYPES = ("PO", "SE", "TR", "QU", "TE", "H", "P", "PY")
SIZES = {"T10": ("TE", 10), "HE8": ("H", 8), "PE6": ("P", 6), "P13": ("PY", 13)}


def read_med(content: bytes, path: Path) -> RawMesh:
    """Read the one mesh in the file. Its groups have names and no ids."""

    def values(dataset: Any) -> np.ndarray:
        return read_array(dataset, len(content))

    with h5py.File(io.BytesIO(content), "r") as file:
        if len(meshes := file["ENS_MAA"]) != 1:
            raise BadMesh(f"its ENS_MAA holds the meshes {list(meshes)}; export one to a file.")
        ((name, mesh),) = meshes.items()
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
            raise BadMesh("its mesh is structured (TYP) or not Cartesian (REP); export an unstructured Cartesian one.")
        # From version 3 on, a mesh has steps.
        step = mesh if "NOE" in mesh else mesh[min(key for key in mesh if "NOE" in mesh[key])]
        points = values(step["NOE/COO"]).reshape(int(mesh.attrs.get("ESP", mesh.attrs["DIM"])), -1).T
        families = (mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}")) or {}
        of_cells, of_nodes = (_families_by_group(families.get(kind, {}), values) for kind in ("ELEME", "NOEUD"))
        blocks, groups = [], []
        for kind, cells in (pair for entity in ("MAI", "FAC", "ARE") for pair in step.get(entity, {}).items()):
            letters, size = SIZES.get(kind) or (kind.rstrip("0123456789"), kind.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
            if letters not in TYPES or not size or "NOD" not in cells:
                raise BadMesh(f"it has cells of type {kind}; use triangles, quadrilaterals, tetrahedra or hexahedra.")
            element = quadratic(SHAPES[TYPES.index(letters)], int(size), "MED")
            blocks.append(Block(element, values(cells["NOD"]).reshape(element.size, -1).T.astype(np.int64) - 1))
            if "FAM" in cells:
                family = values(cells["FAM"])
                corners = blocks[-1].corners
                members = {group: corners[np.isin(family, numbers)] for group, numbers in of_cells.items()}
                groups += [Group(element.shape.dimension, [rows], name=group) for group, rows in members.items()]
        if "FAM" in step["NOE"]:
            family = values(step["NOE/FAM"])
            groups += [Group(None, [np.flatnonzero(np.isin(family, n))], name=group) for group, n in of_nodes.items()]
    return RawMesh(points.astype(float), blocks, groups)


def _families_by_group(families: Any, values: Any) -> dict[str, list[int]]:
    """Each element is in one family, and each family in any number of groups."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        for row in values(family["GRO/NOM"]).view("S80").ravel() if "GRO" in family else ():
            groups.setdefault(row.split(b"\0")[0].decode(errors="replace").strip(), []).append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))
