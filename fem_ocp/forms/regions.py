"""The cells or facets that a kernel runs over, and what it reads of the mesh there."""

from typing import Any

import numpy as np
import ufl

from ..internals import Entities
from .generation import Kernel


class Region:
    """Some cells or facets, with the nodes of any space on them."""

    def __init__(self, entities: Entities) -> None:
        self._entities = entities
        self.count = entities.count
        self.sides = entities.sides
        self._nodes: dict[Any, np.ndarray] = {}

    def nodes(self, space: Any) -> np.ndarray:
        """Return them as (entity, node)."""
        key = space.ufl_element(), frozenset(space.boundary_set)  # a restricted space has its own numbering
        if key not in self._nodes:
            self._nodes[key] = self._entities.nodes(space)
        return self._nodes[key]

    def tables(self, numbering: Any) -> list[np.ndarray]:
        """Return the nodes that a kernel adds to, for each component of a numbering's space."""
        return [self.nodes(each) for each in numbering.space]

    def own_values(self, kind: str) -> np.ndarray:
        """Return the "facet_numbers" or the "orientations" that a kernel takes for each entity."""
        return self._entities.own_values(kind)


class Domain:
    """A mesh's regions and geometry. If it `is_frozen`, it keeps the geometry that the mesh has now."""

    def __init__(self, mesh: Any, is_frozen: bool = False) -> None:
        self.mesh = mesh
        self._is_frozen = is_frozen
        self._regions: dict[tuple[str, Any], Region] = {}
        self._geometry: dict[str, tuple[np.ndarray, Any]] = {}
        self.geometry("coordinates")

    def geometry(self, kind: str) -> tuple[np.ndarray, Any]:
        """Return the values and the space of the "coordinates", "cell_sizes" or "cell_orientations"."""
        if kind not in self._geometry or not self._is_frozen:
            function = self.mesh.cell_orientations() if kind == "cell_orientations" else getattr(self.mesh, kind)
            values = function.dat.data_ro_with_halos
            self._geometry[kind] = values.copy() if self._is_frozen else values, function.function_space()
        return self._geometry[kind]

    def region(self, integral_type: str, chosen: Any = None) -> Region:
        """Return that of one of PyOP2's sets, by default all cells or facets."""
        if chosen is None:
            chosen = self.mesh.measure_set(integral_type, "everywhere")
        key = integral_type, id(chosen)  # PyOP2 takes sets of one size for equal
        if key not in self._regions:
            self._regions[key] = Region(Entities(self.mesh, integral_type, chosen))
        return self._regions[key]

    def regions_of(self, kernels: list[Kernel], form: ufl.Form) -> list[tuple[Kernel, Region]]:
        """Pair the kernels of a form, or of a derivative of it, with each of their regions."""
        tags: dict[str, tuple[int, ...]] = {}
        for kernel in kernels:
            numbered = [tag for tag in kernel.subdomains if isinstance(tag, int)]
            if numbered:
                tags[kernel.integral_type] = tuple(sorted({*tags.get(kernel.integral_type, ()), *numbered}))
        pairs = []
        for kernel in kernels:
            given = _subdomain_data(form, kernel.integral_type)
            for tag in kernel.subdomains:
                chosen = self.mesh.measure_set(kernel.integral_type, tag, tags) if given is None else given
                pairs.append((kernel, self.region(kernel.integral_type, chosen)))
        return pairs


def _subdomain_data(form: ufl.Form, integral_type: str) -> Any:
    """Return the set of cells that the integrals of one type have been given, if any."""
    integrals = form.integrals_by_type(integral_type)
    given = {id(each.subdomain_data()): each.subdomain_data() for each in integrals}
    has_tags = any(not isinstance(each.subdomain_id(), str) for each in integrals)
    has_data = any(each is not None for each in given.values())
    is_one_set_of_cells = integral_type == "cell" and len(given) == 1 and not has_tags
    if has_data and not is_one_set_of_cells:
        raise ValueError("A form with subdomain_data must have it in all its cell integrals, and no tags; use tags.")
    return next(iter(given.values()), None)
