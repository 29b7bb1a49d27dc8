"""A component's `velocity`, as a term of the equation."""

from typing import Any

import numpy as np
import ufl

from ..data.histories import Steady
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..forms.components import Component
from ..forms.convection import Convection, Walls, walls_of
from ..stepping.tracks import Track
from .library import Library


def convection_track(library: Library, samples: Samples, component: Component, is_given: np.ndarray) -> Track:
    """Return the track of a component's convection. `is_given` marks the entries that have no equation."""
    carrier = library.statement.carriers.get(component)
    degree = component.degree
    fields = component.of(library.y), component.of(library.v)

    def build(velocity: Any, capacity: Any, diffusivity: Any, inside: Any, *walls: Any) -> ufl.Form:
        velocity = carrier.of(library.y) if carrier else velocity
        if isinstance(velocity, ufl.classes.Zero):
            return ufl.Form([])
        convection = Convection(*fields, velocity, capacity, diffusivity, degree, library.volume(component), inside)
        return convection.form(Walls(*walls), component.index in library.lumped)

    zero, *geometry = _geometry(library, component, is_given)
    keys = map(component.key, ("velocity", "capacity", "diffusivity"))
    histories = [samples.history(key) if key in samples else zero for key in keys]
    return library.form(("velocity", component.index), 1, build, *histories, *geometry)


def _geometry(library: Library, component: Component, is_given: np.ndarray) -> list[Any]:
    """Return the histories of a zero, of the component's cells and of its walls."""
    kept = library.kept.get(("walls", component))
    if kept is None or kept[0] is not is_given:
        support = library.statement.supports.get(component)
        is_wall = is_given[library.numbering.stored][component.stored] & (~support.is_outside if support else True)
        walls = walls_of(component.entries[0].space, is_wall.reshape(-1, component.size).any(axis=1))
        values = ufl.zero(), support.indicator if support else ufl.as_ufl(1.0), *walls
        kept = library.kept["walls", component] = is_given, [Steady(Snapshot(each)) for each in values]
    return list(kept[1])
