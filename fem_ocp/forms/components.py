"""The components of a state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace

from .numbering import is_real, stored_size
from .spaces import plain_space


@dataclass(frozen=True, eq=False)
class Component:
    """One of a mixed space, with a `label` that is its name or else its `index`. One that stands alone has no label.

    `stored` is where it is in the data of a Function, and `first` where it starts in UFL's vector of all entries.
    """

    index: int
    label: str | int | None
    space: Any
    stored: slice
    first: int = 0

    def key(self, argument: str) -> str:
        """Return the name under which its entry of an argument is sampled."""
        return argument if self.label is None else f"{argument}[{self.label!r}]"

    def of(self, function: Any) -> Any:
        """Return its part of a UFL expression in the state's shape."""
        if self.label is None:
            return function
        if not self.shape:
            return function[self.first]
        return ufl.as_vector([function[self.first + k] for k in range(self.size)])

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its values: a scalar's or a vector's."""
        return tuple(self.space.value_shape)

    @property
    def size(self) -> int:
        """How many entries each of its nodes has."""
        return int(self.space.block_size)

    @property
    def degree(self) -> int:
        """That of its elements: on an extruded mesh, the higher one."""
        return int(np.max(self.space.ufl_element().degree()))

    @cached_property
    def entries(self) -> list["Component"]:
        """The scalar components that it is made of."""
        if not self.shape:
            return [self]
        scalar = FunctionSpace(self.space.mesh(), self.space.ufl_element().sub_elements[0])
        start, stop = self.stored.start, self.stored.stop
        return [
            replace(self, space=scalar, stored=slice(start + k, stop, self.size), first=self.first + k)
            for k in range(self.size)
        ]

    @property
    def is_lumped(self) -> bool:
        """Whether it is one number."""
        return is_real(self.space)

    @property
    def diffuses(self) -> bool:
        """Whether it is a continuous field."""
        return not self.is_lumped and self.space.ufl_element() in ufl.H1


def components_of(V: Any) -> list[Component]:
    """Return those of a space. A name that several have labels none."""
    if len(V) == 1:
        return [Component(0, None, V, slice(0, stored_size(V)))]
    names = [part.name for part in V]
    labels = [name if name and names.count(name) == 1 else index for index, name in enumerate(names)]
    ends = np.cumsum([0, *map(stored_size, V)]).tolist()
    owner_of = owners(V)
    return [
        Component(k, labels[k], plain_space(part), slice(ends[k], ends[k + 1]), owner_of.index(k))
        for k, part in enumerate(V)
    ]


def owners(V: Any) -> list[int]:
    """Return the index of the component that each entry of UFL's vector belongs to."""
    return [index for index, part in enumerate(V) for _ in range(part.block_size)]


def joined(V: Any, parts: Sequence[Any]) -> Any:
    """Return the expression in V's shape that has a part for each component. A scalar stands for all its entries."""
    entries = [
        part[k] if getattr(part, "ufl_shape", ()) else part
        for space, part in zip(V, parts, strict=True)
        for k in range(space.block_size)
    ]
    return ufl.as_vector(entries) if V.value_shape else entries[0]
