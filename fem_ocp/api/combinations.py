"""Which arguments go together."""

from firedrake import DirichletBC

from ..common.scalars import is_number
from ..data import device_data
from ..data.device_data import actuator_key, sensor_key
from ..data.statement import FIELD_COSTS, Statement
from ..forms.spaces import has_point_values
from ..jobs.field.choice import refuse_state_bounds, why_not_all_at_once

OF_CONTROL = "control_bounds", *FIELD_COSTS


def check(statement: Statement) -> None:
    """Refuse arguments that exclude each other, or that have no effect."""
    if statement.has("tolerance") and not statement.scheme.is_adaptive:
        cause = "a control field's default" if not statement.has("scheme") else "fixed"
        raise ValueError(
            f'tolerance is for scheme="adaptive", and the scheme is {statement.scheme.name!r}, which is {cause}; leave '
            "tolerance out, and choose the steps yourself."
        )
    if not statement.has_control_field:
        for name in filter(statement.has, ("control_measure", *OF_CONTROL)):
            raise ValueError(
                f"{name} is for a control field, which actuators and unknowns replace; give each its own shape or "
                "bounds."
            )
    for name in OF_CONTROL:
        for each in statement.by_components(name).keys() - set(statement.controlled):
            raise ValueError(f"{each.key(name)} has no control to act on; name that component in control_measure too.")
    _check_field_costs(statement)
    ends = statement.by_components("terminal_target")
    for each in statement.by_components("terminal_weight").keys() - ends.keys():
        raise ValueError(
            f"{each.key('terminal_weight')} has no effect without a terminal_target; give both, or neither."
        )
    if statement.has("enthalpy") and not statement.is_system and not is_number(statement.given["capacity"], 1):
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


def _check_field_costs(statement: Statement) -> None:
    for each in statement.controlled:
        statement.field_weights(each)
    for each in statement.by_components("control_sparsity"):
        if not has_point_values(each.space) or each.degree > 1:
            raise ValueError(f"{each.key('control_sparsity')} weighs the corners' values; use elements of degree 1.")
    for each in statement.by_components("control_smoothing"):
        if not each.diffuses:
            raise ValueError(f"{each.key('control_smoothing')} is for a continuous field; leave it out.")


def _refuse_hard_limits(statement: Statement, cause: str) -> None:
    if statement.has("state_bounds"):
        raise ValueError(f"state_bounds {cause}, or use a state_cost.")
    for name in hard_sensors(statement):
        raise ValueError(f"{sensor_key(name, 'bounds')} and terminal_bounds {cause}, or give the sensor a penalty.")


def hard_sensors(statement: Statement) -> list[str]:
    """Return the names of the sensors with bounds and no penalty."""
    return [name for name, each in statement.sensors.items() if device_data.has_bounds(each) and each.penalty is None]


def _check_periodic(statement: Statement) -> None:
    for name, each in statement.actuators.items():
        if each.previous is not None:
            raise ValueError(
                f"{actuator_key(name, 'previous')} cannot be given with periodic=True, where the last amplitude comes "
                "before the first; leave it out."
            )
        if isinstance(each.shape, DirichletBC) and statement.scheme.is_centred:
            raise ValueError(
                f"actuators[{name!r}] is a DirichletBC, whose values ring for ever under Crank–Nicolson, so "
                "periodic=True has no single state; leave scheme out."
            )


def check_for_solving(statement: Statement) -> None:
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
    if statement.scheme.is_adaptive:
        raise ValueError(
            'scheme="adaptive" can simulate a control field, but not solve for one; leave scheme out, or give '
            "actuators."
        )
    if statement.is_periodic:
        raise ValueError("periodic=True does not combine with a control field; give actuators in its place.")
    for name in hard_sensors(statement):
        raise ValueError(
            f"{sensor_key(name, 'bounds')} and terminal_bounds cannot be hard with a control field; give the sensor a "
            "penalty, or use actuators."
        )
    refuse_state_bounds(statement, why_not_all_at_once(statement))
    refuse_state_bounds(statement, "control_sparsity" if statement.has("control_sparsity") else "")


def _require_purpose(statement: Statement) -> None:
    prices = [each.price for each in statement.actuators.values()]
    prices += [each.price for each in statement.unknowns.values()]
    weights = [each.weight for each in statement.sensors.values() if each.target is not None]
    has_weight = not all(is_number(each, 0) for each in (*prices, *weights))
    has_bounds = statement.has("state_bounds") or any(map(device_data.has_bounds, statement.sensors.values()))
    if not any([has_weight, has_bounds, statement.has_target, statement.has_terminal, statement.has("state_cost")]):
        raise ValueError(
            "target is None and there is no terminal_target, state_cost, state_bounds, price or sensor with a target, "
            "so the control has no purpose; give one of them."
        )
