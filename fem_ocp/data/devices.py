"""Actuators and sensors, as callers describe them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Actuator:
    """A heater, a fan, a dial or the like, with one amplitude u for each time step.

    Parameters
    ----------
    shape
        A linear form or a Cofunction b, or a callable of t that returns one: the load gains u b. It may have
        the trial function in it, which stands for the state. Or a DirichletBC:
        on its nodes, the state is u times its value. Or a scalar Constant, which is u wherever UFL reads it; the search
        starts from what it holds, and leaves it as it was.
    bounds
        (lower, upper): numbers, sequences, callables of t or None.
    price
        J gains ∫ price · u dt. A number, a sequence or a callable of t.
    rate_weight
        J gains (rate_weight/2) ∫ (du/dt)² dt.
    max_rate
        The most that u may change per unit of time.
    previous
        The amplitude before the first step, a number or a Constant. It makes `rate_weight` and `max_rate` apply to the
        first step too.
    """

    shape: Any
    bounds: tuple[Any, Any] = (None, None)
    price: Any = 0
    rate_weight: Any = 0
    max_rate: Any = None
    previous: Any = None


@dataclass(frozen=True, eq=False)
class Sensor:
    """A thermometer, which adds (weight/2) (y(point) − target)² to the running cost.

    Parameters
    ----------
    point
        Coordinates; a linear form or a Cofunction, such as a region's mean; a callable of the state that returns a
        functional, such as a radiated power; or None for an "R" component.
    target
        A number, a sequence with one for each time, or a callable of t. NaN or None leaves a time out, and
        without a target the sensor only records.
    weight
        A number, a sequence or a callable of t: for a measurement, 1/σ². 0 only records the readings. Left out, it is
        1, and a fit takes the noise to be unknown.
    times
        Makes it a log, with a target for each of these times. It then adds (weight/2) Σ (y(point, t) − target)² to J.
    component
        On a mixed space, the name or the index of the one that is read at the point. Of a vector, one entry is read:
        ``("u", 0)``, or just ``0`` if V has no other component.
    bounds, terminal_bounds
        (lower, upper) for the reading in each step, and at T: numbers or None. The first may vary in time.
    penalty
        Makes those bounds soft. The running cost gains (penalty/2) × the excess², and J the same at T.
    """

    point: Any
    target: Any = None
    weight: Any = None
    times: Any = None
    _: KW_ONLY
    component: str | int | tuple[str | int, int] | None = None
    bounds: tuple[Any, Any] = (None, None)
    terminal_bounds: tuple[Any, Any] = (None, None)
    penalty: Any = None
