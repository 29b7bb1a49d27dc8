"""Arguments that have a value for each component of the state."""

from collections.abc import Mapping
from typing import Any

from ..forms.components import Component


def find_component(components: list[Component], label: Any, argument: str) -> Component:
    """Return the one with a name or an index."""
    for each in components:
        if not isinstance(label, bool) and label in (each.label, each.index):
            return each
    labels = ", ".join(repr(each.index if each.label is None else each.label) for each in components)
    raise ValueError(f"{argument} names the component {label!r}, which V does not have; choose from {labels}.")


def by_components(components: list[Component], given: Any, argument: str) -> dict[Component, Any]:
    """Return an argument's values, for those components that it has any for."""
    if components[0].label is None:
        return {} if given is None else {components[0]: given}
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} is a bare value, and V is a mixed space; give a dict by component, such as "
            f"{{{components[0].label!r}: ...}}."
        )
    found = {find_component(components, label, argument): value for label, value in given.items()}
    if len(found) < len(given):
        raise ValueError(f"{argument} has a component twice, by its name and by its index; give it once.")
    return {each: found[each] for each in components if found.get(each) is not None}
