"""Checks of actuators and sensors, and their parts as functions of time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC
from mpi4py import MPI
from ufl.algorithms import extract_arguments

from ...common.scalars import entries_of, is_sequence, real_number, real_numbers
from . import arguments
from .callables import call
from .devices import Actuator, Sensor
from .samples import Samples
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
        return np.array_equal(self.value, other.value, equal_nan=True)


def number(V: Any, value: Any, name: str, absent: float | None = None, signed: bool = True) -> Numbers:
    """Require a finite number, or for what may be `absent` None or that value."""
    if value is None and absent is not None:
        return Numbers(absent)
    found = real_number(value, name)
    is_absent = absent is not None and np.array_equal(found, absent, equal_nan=True)
    if not (math.isfinite(found) or is_absent) or found < 0 and not signed:
        raise ValueError(f"{name} is {found}; give a finite number{' that is not negative' * (not signed)}.")
    return Numbers(found)


_TARGET, _WEIGHT = partial(number, absent=np.nan), partial(number, signed=False)


def _log(V: Any, sensor: Sensor, name: str) -> Numbers:
    """Return the rows times, targets and weights."""
    rows = [real_numbers(sensor.times, name)]
    if not np.isfinite(rows[0]).all():
        raise ValueError(f"{name} has times that are missing or infinite; leave those readings out.")
    for part, given, take in (("target", sensor.target, _TARGET), ("weight", sensor.weight, _WEIGHT)):
        key = name.removesuffix("times") + part
        if is_callable(given):
            given = [call(given, time, key, MPI.COMM_SELF)[0] for time in rows[0].tolist()]
        entries = entries_of(given, key) if is_sequence(given) else [given] * len(rows[0])
        if len(entries) != len(rows[0]):
            raise ValueError(f"{key} has {len(entries)} entries; give one for each of its times, {len(rows[0])}.")
        rows.append(np.array([take(V, each, f"{key}[{k}]").value for k, each in enumerate(entries)]))
    return Numbers(np.array(rows))


def _point(V: Any, value: Any, name: str) -> Numbers:
    dimension = V.mesh().geometric_dimension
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


def _linear_form(V: Any) -> tuple[Any, dict[str, Any]]:
    return partial(arguments.form, ranks=(1,), wanted=LINEAR_FORM), {"verify": partial(arguments.require_tags, V)}


def _shape(V: Any, value: Any, name: str) -> Any:
    ranks = (
        (2, 1)
        if isinstance(value, ufl.Form) and any(len(extract_arguments(i.integrand())) == 2 for i in value.integrals())
        else (1,)
    )
    return arguments.form(V, value, name, ranks, LINEAR_FORM)


def has_state(shape: Any) -> bool:
    """Return whether the sample of an actuator's shape has the trial function."""
    return any(isinstance(each, ufl.Argument) and each.number() == 1 for each in getattr(shape, "terminals", ()))


def actuator_parts(V: Any, name: str, actuator: Actuator) -> Iterator[Part]:
    """Yield what is sampled of an actuator."""
    key, bounds = partial(actuator_key, name), actuator.bounds
    if isinstance(actuator.shape, DirichletBC):
        verify = arguments.BoundaryValues.require_nodes
        yield key("shape"), actuator.shape, When.ONCE, arguments.BoundaryValues, {"verify": verify}
    else:
        yield key("shape"), actuator.shape, When.STEPS, _shape, _linear_form(V)[1]
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise TypeError(f"{key('bounds')} is {bounds!r}; give a pair (lower, upper), with None for no bound.")
    for side, infinity in enumerate((-np.inf, np.inf)):
        yield key(f"bounds[{side}]"), bounds[side], When.STEPS, partial(number, absent=infinity), {}
    yield key("price"), actuator.price, When.STEPS, number, {}
    yield key("rate_weight"), actuator.rate_weight, When.ONCE, partial(number, signed=False), {}
    yield key("max_rate"), actuator.max_rate, When.ONCE, partial(number, absent=np.inf, signed=False), {}
    if actuator.previous is not None:
        yield key("previous"), actuator.previous, When.START, number, {}


def sensor_parts(V: Any, name: str, sensor: Sensor) -> Iterator[Part]:
    """Yield what is sampled of a sensor."""
    key = partial(sensor_key, name)
    take, more = _linear_form(V) if isinstance(sensor.point, ufl.form.BaseForm) else (_point, {})
    yield key("point"), sensor.point, When.ONCE, take, more
    if sensor.times is not None:
        yield key("times"), sensor, When.START, _log, {}
    else:
        yield key("target"), sensor.target, When.TIMES, _TARGET, {}
        yield key("weight"), sensor.weight, When.STEPS, _WEIGHT, {}


def history(samples: Samples, key: str) -> np.ndarray:
    """Return a number at the steps 0 … N."""
    found = samples.everywhere({step: sample.value for step, sample in samples[key].items()})
    return np.array([found[step] for step in range(samples.last + 1)])


def weighs(samples: Samples, name: str) -> bool:
    """Return whether a sensor has a weight in any of the samples."""
    if (log := sensor_key(name, "times")) in samples:
        return samples.anywhere(any(each.value[2].any() for each in samples[log].values()))
    return samples.anywhere(any(each.value for each in samples[sensor_key(name, "weight")].values()))
