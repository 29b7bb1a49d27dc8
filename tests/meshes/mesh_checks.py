"""What the tests of mesh files measure."""

import numpy as np
import pytest
from firedrake import *

import fem_ocp


def read_text(folder, name, text, **options):
    (folder / name).write_text(text)
    return fem_ocp.read_mesh(folder / name, **options)


def size(mesh, measure=dx, tag="everywhere"):
    """Return the length, area or volume of a part, which may be given by its name."""
    tag = fem_ocp.mesh_tags(mesh)[tag] if isinstance(tag, str) and tag != "everywhere" else tag
    return pytest.approx(assemble(1 * measure(tag, domain=mesh, degree=8)), rel=1e-6)


def box(mesh):
    """Return the lowest coordinates, and then the highest."""
    points = mesh.coordinates.dat.data_ro
    return pytest.approx([*points.min(axis=0), *points.max(axis=0)], abs=1e-9)


def centre(mesh, measure, tag):
    tag = fem_ocp.mesh_tags(mesh)[tag] if isinstance(tag, str) else tag
    part = measure(tag, domain=mesh)
    return pytest.approx(np.array([assemble(x * part) for x in SpatialCoordinate(mesh)]) / assemble(1 * part), abs=1e-9)
