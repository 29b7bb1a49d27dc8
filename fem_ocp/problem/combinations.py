"""Which arguments go together."""

import numbers
from typing import Any, Protocol

import ufl
from firedrake import DirichletBC

from ..all_at_once.system.schemes import Scheme
from ..forms.components import Component
from .data import device_data
from .data.device_data import actuator_key, sensor_key
from .data.samples import Samples
from .data.time_data import is_callable


class Arguments(Protocol):
    """What these checks read of a `Statement`, which calls them and so cannot be imported here."""

    given: dict[str, Any]
    actuators: dict[str, Any]
    sensors: dict[str, Any]
    unknowns: dict[str, Any]
    dials: dict[str, Any]
    controlled: list[Component]
    scheme_type: type[Scheme]
    is_system: bool
    is_periodic: bool
    has_control_field: bool
    has_target: bool
    has_terminal: bool

    def has(self, name: str) -> bool:
        """Return whether an argument was given, and is not None."""

    def by_components(self, name: str) -> dict[Component, Any]:
        """Return an argument's values by component."""


class _DefaultText(str):
    """A default that can be told from the same value, given."""


class _DefaultNumber(int):
    """A default number that can be told from the same number, given."""


DEFAULT_SCHEME = _DefaultText("backward-euler")
DEFAULT_MEASURE = ufl.Measure("dx")
ZERO = _DefaultNumber(0)
ONE = _DefaultNumber(1)


def is_default(value: Any) -> bool:
    """Return whether an argument was left out."""
    return isinstance(value, _DefaultText | _DefaultNumber) or value is DEFAULT_MEASURE


def plain(value: Any) -> Any:
    """Return a default as the value that it stands for."""
    return int(value) if isinstance(value, _DefaultNumber) else value


def _is_number(given: Any, number: float) -> bool:
    return isinstance(given, numbers.Real) and given == number


def check(statement: Arguments) -> None:
    """Refuse arguments that exclude each other, or that have no effect."""
    if not statement.has_control_field:
        for name in filter(statement.has, ("control_measure", "control_bounds")):
            raise ValueError(
                f"{name} is for a control field, which actuators and unknowns replace; give each its own shape or "
                "bounds."
            )
    for each in statement.by_components("control_bounds").keys() - set(statement.controlled):
        raise ValueError(f"{each.key('control_bounds')} has no control to bound; name it in control_measure too.")
    ends = statement.by_components("terminal_target")
    for each in statement.by_components("terminal_weight").keys() - ends.keys():
        raise ValueError(
            f"{each.key('terminal_weight')} has no effect without a terminal_target; give both, or neither."
        )
    if statement.has("enthalpy") and not statement.is_system and not _is_number(statement.given["capacity"], 1):
        raise ValueError("enthalpy takes the place of capacity; give only one of them.")
    for name, dial in statement.dials.items():
        if any(each.value is dial for each in statement.unknowns.values()):
            raise ValueError(f"actuators[{name!r}] is among the unknowns too; give it as one or the other.")
    if statement.unknowns and not statement.actuators:
        _refuse_hard_limits(statement, "need a control, and unknowns are none; add actuators")
    if not isinstance(statement.is_periodic, bool):
        raise TypeError(f"periodic must be True or False, not {type(statement.is_periodic).__name__}.")
    if statement.is_periodic:
        _check_periodic(statement)
    is_paper = statement.has_control_field and not (statement.is_system or statement.sensors)
    if is_paper and statement.has("gamma"):
        _require_purpose(statement)


def _refuse_hard_limits(statement: Arguments, cause: str) -> None:
    if statement.has("state_bounds"):
        raise ValueError(f"state_bounds {cause}, or use a state_cost.")
    for name in hard_sensors(statement):
        raise ValueError(f"{sensor_key(name, 'bounds')} and terminal_bounds {cause}, or give the sensor a penalty.")


def hard_sensors(statement: Arguments) -> list[str]:
    """Return the names of the sensors with bounds and no penalty."""
    return [name for name, each in statement.sensors.items() if device_data.has_bounds(each) and each.penalty is None]


def _check_periodic(statement: Arguments) -> None:
    for name, each in statement.actuators.items():
        if each.previous is not None:
            raise ValueError(
                f"{actuator_key(name, 'previous')} cannot be given with periodic=True, where the last amplitude comes "
                "before the first; leave it out."
            )
        if isinstance(each.shape, DirichletBC) and statement.scheme_type.theta < 1:
            raise ValueError(
                f"actuators[{name!r}] is a DirichletBC, whose values ring for ever under Crank–Nicolson, so "
                'periodic=True has no single state; use "backward-euler-full".'
            )


def needs_stepper(statement: Arguments) -> bool:
    """Return whether a control field's problem has what the all-at-once solver does not take."""
    sensors = statement.sensors.values()
    return statement.is_system or any(is_callable(each.point) or each.penalty is not None for each in sensors)


def check_for_solving(statement: Arguments) -> None:
    """Refuse what can be simulated, but not optimised."""
    if statement.is_system and statement.has_control_field and not statement.controlled:
        raise ValueError(
            'There is nothing to optimise; give actuators, unknowns or a control_measure such as {"y": dx}.'
        )
    if not statement.has("gamma") and not statement.unknowns:
        raise TypeError("gamma is missing; give the price of the control.")
    _require_purpose(statement)
    if not statement.has_control_field:
        return
    if statement.is_periodic:
        raise ValueError("periodic=True does not combine with a control field; give actuators in its place.")
    for name in hard_sensors(statement):
        raise ValueError(
            f"{sensor_key(name, 'bounds')} and terminal_bounds cannot be hard with a control field; give the sensor a "
            "penalty, or use actuators."
        )
    if needs_stepper(statement):
        _refuse_hard_limits(
            statement,
            "do not combine with a control field on a mixed space, nor beside a sensor that has a penalty or is a "
            "callable; use actuators",
        )


def _require_purpose(statement: Arguments) -> None:
    prices = [each.price for each in statement.actuators.values()]
    prices += [each.price for each in statement.unknowns.values()]
    weights = [each.weight for each in statement.sensors.values() if each.target is not None]
    has_weight = not all(_is_number(each, 0) for each in (*prices, *weights))
    has_bounds = statement.has("state_bounds") or any(map(device_data.has_bounds, statement.sensors.values()))
    if not any([has_weight, has_bounds, statement.has_target, statement.has_terminal, statement.has("state_cost")]):
        raise ValueError(
            "target is None and there is no terminal_target, state_cost, state_bounds, price or sensor with a target, "
            "so the control has no purpose; give one of them."
        )


def check_samples(statement: Arguments, samples: Samples) -> None:
    """Refuse what shows only in the arguments' values."""
    for name, sensor in statement.sensors.items():
        is_sampled = sensor_key(name, "weight") in samples or sensor_key(name, "times") in samples
        has_needless_weight = sensor.target is None and not _is_number(sensor.weight, 1)
        if is_sampled and has_needless_weight and device_data.weighs(samples, name):
            raise ValueError(f"{sensor_key(name, 'target')} is None, and it has a weight; give both, or neither.")
