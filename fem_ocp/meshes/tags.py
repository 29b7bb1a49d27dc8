"""The names that a mesh file gives to regions and boundaries."""

from collections.abc import Mapping
from typing import Any

from firedrake import MeshGeometry
from firedrake.mg.utils import get_level

_ATTRIBUTE = "fem_ocp_tags"


class Tags(dict[str, int]):
    """Names and their ids. A name that is missing gets an error that lists the others."""

    def __missing__(self, name: str) -> int:
        # Abaqus and Nastran know no case.
        alike = {tag for known, tag in self.items() if known.casefold() == str(name).casefold()}
        if len(alike) == 1:
            return alike.pop()
        known = f"it has {', '.join(map(repr, self))}" if self else "its file names none, so use the ids themselves"
        raise MissingTag(f"The mesh has no region or boundary named {name!r}; {known}.")


class MissingTag(KeyError, ValueError):
    """A name that the mesh lacks."""

    __str__ = ValueError.__str__


def mesh_tags(mesh: MeshGeometry) -> dict[str, int]:
    """Map the region and boundary names in a mesh's file to the ids that ``dx``, ``ds`` and ``DirichletBC`` take."""
    if not isinstance(mesh, MeshGeometry):
        raise TypeError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}; read_mesh makes one.")
    return Tags(_names(mesh))


def _names(mesh: MeshGeometry) -> dict[str, int]:
    """Refining and extruding keep the ids, so such a mesh has the names of the one that it came from."""
    hierarchy, level = get_level(mesh)
    relatives = [mesh, *([hierarchy[0]] if hierarchy is not None and level else [])]
    return next(filter(None, (each.topology_dm.getAttr(_ATTRIBUTE) for each in relatives)), {})


def set_tags(mesh: MeshGeometry, tags: Mapping[str, int]) -> None:
    """Remember the names, for every mesh with this topology."""
    mesh.topology_dm.setAttr(_ATTRIBUTE, dict(tags))


def describe_tags(mesh: Any) -> str:
    """Say which tags a mesh has, for an error message. All ranks must call it."""
    found = []
    for label in ("Cell Sets", "Face Sets"):
        ids = mesh.topology_dm.getLabelIdIS(label).indices.tolist() if mesh.topology_dm.hasLabel(label) else []
        found.append(sorted({tag for some in mesh.comm.allgather(ids) for tag in some}) or "none")
    names = dict(mesh_tags(mesh))
    named = f", and fem_ocp.mesh_tags(mesh) gives {names}" if names else ""
    return (
        f"The mesh's region ids are {found[0]} and its facet ids {found[1]}{named}. 'on_boundary' is all the boundary."
    )
