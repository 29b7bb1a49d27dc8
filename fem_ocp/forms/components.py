"""The components of a state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from .numbering import is_real, stored_size
from .spaces import plain_space


@dataclass(frozen=True, eq=False)
class Component:
    """One of a mixed space, with a `label` that is its name or else its `index`. A scalar space's has no label.

    `stored` is where it is in the data of a Function.
    """

    index: int
    label: str | int | None
    space: Any
    stored: slice

    def key(self, argument: str) -> str:
        """Return the name under which its entry of an argument is sampled."""
        return argument if self.label is None else f"{argument}[{self.label!r}]"

    def of(self, function: Any) -> Any:
        """Return its part of a UFL expression in the state's shape."""
        return function if self.label is None else function[self.index]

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
    return [Component(k, labels[k], plain_space(part), slice(ends[k], ends[k + 1])) for k, part in enumerate(V)]
