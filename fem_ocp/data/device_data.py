"""Checks of actuators and sensors, and their parts as functions of time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC
from mpi4py import MPI
from ufl.algorithms import extract_arguments

from ..common.scalars import entries_of, is_number, is_sequence, real_number, real_numbers, refuse_units
from ..forms.components import Component
from ..forms.numbering import mesh_of
from . import arguments
from .callables import call
from .components import find_component
from .devices import Actuator, Sensor
from .samples import Samples
from .snapshots import are_close
from .time_data import When, is_callable

LINEAR_FORM = "a linear form such as v * dx(3)"
#: A name for `Statement.add`, a value, when it counts, how it is sampled, and further keywords.
Part = tuple[str, Any, When, Any, dict[str, Any]]


@dataclass(frozen=True)
class Numbers:
    """A sample of one number, or of a point's coordinates."""

    value: Any

    def equals(self, other: "Numbers") -> bool:
        """Whether another is the same."""
        if isinstance(self.value, float):
            return self.value == other.value or math.isnan(self.value) and math.isnan(other.value)
        return np.array_equal(self.value, other.value, equal_nan=True)

    def resembles(self, other: "Numbers") -> bool:
        """Whether another is the same but for rounding."""
        return are_close(self.fingerprint, other.fingerprint)

    @property
    def fingerprint(self) -> np.ndarray:
        """Its numbers."""
        return np.ravel(self.value)

    shared = fingerprint

    def replayed(self, replay: list[Any]) -> list[Any]:
        """Return its numbers, which are the same at all times."""
        return list(self.fingerprint)


def number(V: Any, value: Any, name: str, absent: float | None = None, signed: bool = True) -> Numbers:
    """Require a finite number, or for what may be `absent` None or that value."""
    if value is None and absent is not None:
        return Numbers(absent)
    found = real_number(value, name)
    if (
        not (math.isfinite(found) or absent is not None and Numbers(found).equals(Numbers(absent)))
        or found < 0
        and not signed
    ):
        raise ValueError(f"{name} is {found}; give a finite number{' that is not negative' * (not signed)}.")
    return Numbers(found)


_TARGET = partial(number, absent=np.nan)


def _weight(V: Any, value: Any, name: str) -> Numbers:
    """One that is missing or infinite is NaN, which `counted_weights` allows where the reading is missing too."""
    is_missing = value is None or not math.isfinite(real_number(value, name))
    return Numbers(np.nan) if is_missing else number(V, value, name, signed=False)


def counted_weights(name: str, weights: np.ndarray, targets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a sensor's weights, with zeros where the target is missing."""
    for time in times[np.isnan(weights) & ~np.isnan(targets)]:
        raise ValueError(
            f"{sensor_key(name, 'weight')} is missing, NaN or infinite at t = {time:g}, where there is a target; give "
            "a finite number, or leave that target out too."
        )
    return np.where(np.isnan(targets), 0, weights)


def _log(V: Any, sensor: Sensor, name: str) -> Numbers:
    """Return the rows times, targets and weights."""
    rows = [real_numbers(sensor.times, name)]
    if not np.isfinite(rows[0]).all():
        raise ValueError(f"{name} has times that are missing or infinite; leave those readings out.")
    for part, given, take in (("target", sensor.target, _TARGET), ("weight", weight_of(sensor), _weight)):
        key = name.removesuffix("times") + part
        if is_callable(given):
            given = [call(given, time, key, MPI.COMM_SELF)[0] for time in rows[0].tolist()]
        entries = entries_of(given, key) if is_sequence(given) else [given] * len(rows[0])
        if len(entries) != len(rows[0]):
            raise ValueError(f"{key} has {len(entries)} entries; give one for each of its times, {len(rows[0])}.")
        rows.append(np.array([take(V, each, f"{key}[{k}]").value for k, each in enumerate(entries)]))
    return Numbers(np.array(rows))


def _point(V: Any, value: Any, name: str) -> Numbers:
    dimension = mesh_of(V).geometric_dimension
    for each in [value, *(value if isinstance(value, list | tuple) else ())]:
        refuse_units(each, name)
    try:
        point = np.array(value.values() if hasattr(value, "dat") else value, float).ravel()
    except (TypeError, ValueError, AttributeError):
        raise TypeError(f"{name} must be coordinates or {LINEAR_FORM}, not {type(value).__name__}.") from None
    if len(point) != dimension or not np.isfinite(point).all():
        raise ValueError(f"{name} is {value}; give {dimension} finite coordinates.")
    return Numbers(point)


def _named(given: Any, argument: str) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{argument} must be a dict whose keys are names, not {type(given).__name__} like this one.")
    return dict(given)


def checked_actuators(given: Any) -> dict[str, Actuator]:
    """Return the actuators by name."""
    if given is None:
        return {}
    if not (named := _named(given, "actuators")):
        raise ValueError("actuators is empty; give at least one, or None for a control field.")
    return {name: each if isinstance(each, Actuator) else Actuator(each) for name, each in named.items()}


def checked_sensors(given: Any) -> dict[str, Sensor]:
    """Return the sensors by name."""
    named = {} if given is None else _named(given, "sensors")
    for name, each in named.items():
        if not isinstance(each, Sensor):
            raise TypeError(f"sensors[{name!r}] must be a fem_ocp.Sensor(point, target), not {type(each).__name__}.")
    return named


def actuator_key(name: str, part: str) -> str:
    """Return the name under which a part of an actuator is sampled."""
    return f"actuators[{name!r}].{part}"


def sensor_key(name: str, part: str) -> str:
    """Return the name under which a part of a sensor is sampled."""
    return f"sensors[{name!r}].{part}"


def _shape(V: Any, value: Any, name: str, variables: Sequence[Any]) -> Any:
    integrals = value.integrals() if isinstance(value, ufl.Form) else []
    has_trial_function = any(len(extract_arguments(each.integrand())) == 2 for each in integrals)
    return arguments.form(V, value, name, (2, 1) if has_trial_function else (1,), LINEAR_FORM, variables=variables)


def has_state(shape: Any) -> bool:
    """Return whether the sample of an actuator's shape has the trial function."""
    return any(isinstance(each, ufl.Argument) and each.number() == 1 for each in getattr(shape, "terminals", ()))


def _pair(key: str, bounds: Any, when: When) -> Iterator[Part]:
    refuse_units(bounds, key)
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise TypeError(f"{key} is {bounds!r}; give a pair (lower, upper), with None for no bound.")
    for side, infinity in enumerate((-np.inf, np.inf)):
        yield f"{key}[{side}]", bounds[side], when, partial(number, absent=infinity), {}


def dials_of(actuators: dict[str, Actuator]) -> dict[str, Constant]:
    """Return the Constants of those that are one."""
    dials = {name: each.shape for name, each in actuators.items() if isinstance(each.shape, Constant)}
    for name, dial in dials.items():
        if dial.ufl_shape or sum(other is dial for other in dials.values()) > 1:
            raise ValueError(f"actuators[{name!r}] must be a scalar Constant that no other actuator has; give it one.")
    return dials


def actuator_parts(V: Any, name: str, actuator: Actuator, variables: Sequence[Any]) -> Iterator[Part]:
    """Yield what is sampled of an actuator."""
    key = partial(actuator_key, name)
    if isinstance(actuator.shape, DirichletBC):
        verify = arguments.BoundaryValues.require_nodes
        yield key("shape"), actuator.shape, When.ONCE, arguments.BoundaryValues, {"verify": verify}
    elif not isinstance(actuator.shape, Constant):
        take = partial(_shape, variables=variables)
        yield key("shape"), actuator.shape, When.STEPS, take, {"verify": partial(arguments.require_tags, V)}
    yield from _pair(key("bounds"), actuator.bounds, When.HELD)
    yield key("price"), actuator.price, When.HELD, number, {}
    yield key("rate_weight"), actuator.rate_weight, When.ONCE, partial(number, signed=False), {}
    yield key("max_rate"), actuator.max_rate, When.ONCE, partial(number, absent=np.inf, signed=False), {}
    if actuator.previous is not None:
        yield key("previous"), actuator.previous, When.START, number, {}


def weight_of(sensor: Sensor) -> Any:
    """Return a sensor's weight, which is 1 if it is left out."""
    return 1 if sensor.weight is None else sensor.weight


def is_tracked(sensor: Sensor) -> bool:
    """Return whether a sensor has a target that counts."""
    return sensor.target is not None and not is_number(sensor.weight, 0)


def has_bounds(sensor: Sensor) -> bool:
    """Return whether it has any, in the steps or at T."""
    return any(side is not None for side in (*sensor.bounds, *sensor.terminal_bounds))


def sensor_component(components: list[Component], name: str, sensor: Sensor) -> Component | None:
    """Return the scalar one that a sensor reads, or None if it is a form."""
    key = partial(sensor_key, name)
    point = sensor.point
    if isinstance(point, ufl.form.BaseForm) or is_callable(point):
        if sensor.component is not None:
            raise ValueError(f"{key('component')} is for a point, and this sensor is a form; leave it out.")
        return None
    lumped = [each for each in components if each.is_lumped]
    label, entry = sensor.component, None
    if isinstance(label, tuple | list) and len(label) == 2:
        label, entry = label
    elif components[0].label is None and components[0].shape:
        label, entry = None, label
    if label is not None:
        component = find_component(components, label, key("component"))
    elif len(choices := lumped if point is None and lumped else components) == 1:
        component = choices[0]
    else:
        raise ValueError(f"{key('component')} is missing, and V is a mixed space; say which one the sensor reads.")
    if point is None and not component.is_lumped:
        raise TypeError(f'{key("point")} is None, which is for an "R" component; give coordinates or {LINEAR_FORM}.')
    if component.shape and entry not in range(component.size) or not component.shape and entry is not None:
        wanted = f"({component.label!r}, 0)" if component.label is not None else "0"
        cure = f"name one of its {component.size} entries, as in component={wanted}" if component.shape else ""
        raise ValueError(f"{key('component')} is {sensor.component!r}; {cure or 'a scalar has no entries to name'}.")
    return component.entries[entry or 0]


def sensor_parts(V: Any, name: str, sensor: Sensor) -> Iterator[Part]:
    """Yield what is sampled of a sensor, but for a point that is a callable."""
    key = partial(sensor_key, name)
    if isinstance(sensor.point, ufl.form.BaseForm):
        take = partial(arguments.form, ranks=(1,), wanted=LINEAR_FORM)
        yield key("point"), sensor.point, When.ONCE, take, {"verify": partial(arguments.require_tags, V)}
    elif sensor.point is not None and not is_callable(sensor.point):
        yield key("point"), sensor.point, When.ONCE, _point, {}
    if sensor.times is not None:
        yield key("times"), sensor, When.START, _log, {}
    else:
        yield key("target"), sensor.target, When.TIMES, _TARGET, {}
        yield key("weight"), weight_of(sensor), When.STEPS, _weight, {}
    bounds = [
        *_pair(key("bounds"), sensor.bounds, When.STEPS),
        *_pair(key("terminal_bounds"), sensor.terminal_bounds, When.END),
    ]
    if has_bounds(sensor):
        yield from bounds
    if sensor.penalty is not None:
        if not has_bounds(sensor):
            raise ValueError(
                f"{key('penalty')} has no effect without bounds or terminal_bounds; give both, or neither."
            )
        yield key("penalty"), sensor.penalty, When.ONCE, partial(number, signed=False), {}


def history(samples: Samples, key: str) -> np.ndarray:
    """Return a number at the steps 0 … N."""
    if key not in samples.varying:
        return np.full(samples.last + 1, samples.first(key).value)
    return np.array([sample.value for sample in samples.by_steps(key)])


def weighs(samples: Samples, name: str) -> bool:
    """Return whether a sensor has a weight in any of the samples."""
    if (log := sensor_key(name, "times")) in samples:
        return bool((samples.first(log).value[2] > 0).any())
    return bool((history(samples, sensor_key(name, "weight")) > 0).any())


def check_weights(sensors: dict[str, Sensor], samples: Samples) -> None:
    """Refuse a sensor that has a weight and no target."""
    for name, sensor in sensors.items():
        is_sampled = sensor_key(name, "weight") in samples or sensor_key(name, "times") in samples
        has_needless_weight = sensor.target is None and not is_number(weight_of(sensor), 1)
        if is_sampled and has_needless_weight and weighs(samples, name):
            raise ValueError(f"{sensor_key(name, 'target')} is None, and it has a weight; give both, or neither.")
