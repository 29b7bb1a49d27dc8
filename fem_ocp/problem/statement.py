"""A problem's arguments, checked, and as functions of time."""

import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import TestFunction

from ..common.collective import raised_everywhere
from ..common.scalars import (
    equal_times,
    increasing_times,
    is_sequence,
    nearest_time,
    positive_number,
    refuse_stamps,
    require_real_petsc,
    whole_steps,
)
from ..results.ensembles import ensemble_members
from ..system.schemes import SCHEMES
from .assembly.evaluators import nodal_evaluator
from .assembly.matrices import MATRIX_ARGUMENTS
from .assembly.signs import Signs
from .data import arguments, device_data
from .data.samples import Samples
from .data.snapshots import Snapshot, State, terminals_of
from .data.spaces import is_nodal
from .data.time_data import TimeData, When, is_callable
from .data.unknowns import checked_unknowns
from .terms import references

FORMS = {
    "form": ((2, 1), "a bilinear form such as h * u * v * ds(1)", When.ADJOINT_STEPS),
    "load": ((1,), "a linear form such as flux * v * ds(1)", When.FORCING),
    "nonlinear_form": ((1,), "a form in y that is linear in v, such as y**3 * v * dx", When.ADJOINT_STEPS),
    "state_cost": ((0,), "a functional of y, such as y**4 * dx", When.ADJOINT_STEPS),
}
ENTHALPY = "a form in y that is linear in v, such as e(y) * v * dx"
NONLINEAR = ("nonlinear_form", "state_cost")
SCALARS = {"target": When.TIMES, "source": When.FORCING, "initial_state": When.START, "terminal_target": When.END}


class _Default(str):
    """A default that can be told from the same value, given."""


DEFAULT_SCHEME, DEFAULT_MEASURE = _Default("backward-euler"), ufl.Measure("dx")


class Statement:
    """What `ControlProblem` was given, by the names of its arguments.

    Attributes
    ----------
    data
        Each argument that can be sampled. The bounds are ``control_bounds[0]`` and so on.
    y
        What the nonlinear terms are written in.
    bilinear
        The names of the actuators whose shapes have the state in them.
    driven
        The owned nodes whose values actuators give.
    """

    def __init__(self, V: Any, given: dict[str, Any]) -> None:
        require_real_petsc()
        self.V, self._given = arguments.function_space(V), given
        self.has_target, self.has_terminal = (given[name] is not None for name in ("target", "terminal_target"))
        self.steps = self._count_steps()
        self.actuators = device_data.checked_actuators(given["actuators"])
        self.sensors = device_data.checked_sensors(given["sensors"])
        self.unknowns = checked_unknowns(given["unknowns"], self.V)
        self._check_combination()
        self.numbers()
        self.members = ensemble_members(self.V.mesh(), given["ensemble"])
        self.y = State(self.V, name="y")
        self._signs = Signs(self.V)
        self.data: dict[str, TimeData] = {}
        with raised_everywhere(self.members.across):
            self._add_coefficients()
            self._add_devices()
            self._add_data()
            self._add_references()
            for name in ("control_bounds", "state_bounds"):
                self._add_bounds(name)

    def has(self, name: str) -> bool:
        """Whether an argument was given."""
        return self._given[name] is not None

    def _check_combination(self) -> None:
        scheme = self._given["scheme"]
        if self.actuators or self.unknowns:
            scheme = "backward-euler-full" if scheme is DEFAULT_SCHEME else scheme
            for name, default in (("control_measure", DEFAULT_MEASURE), ("control_bounds", None)):
                if self._given[name] is not default:
                    raise ValueError(
                        f"{name} is for a control field, which actuators and unknowns replace; give each its own "
                        "shape or bounds."
                    )
        if self.unknowns and self.has("state_bounds") and not self.actuators:
            raise ValueError("state_bounds need a control, and unknowns are none; add actuators, or use a state_cost.")
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise ValueError(f"scheme is {scheme!r}; choose one of {', '.join(map(repr, SCHEMES))}.")
        self.scheme_type = SCHEMES[scheme]
        weights = [each.weight for each in self.sensors.values()] + [each.price for each in self.actuators.values()]
        has_weight = not all(map(is_zero, weights))
        if not has_weight and not any(map(self.has, ("target", "terminal_target", "state_cost", "state_bounds"))):
            raise ValueError(
                "target is None and there is no terminal_target, state_cost, state_bounds, price or sensor with a "
                "weight, so the control has no purpose; give one of them."
            )
        if self.has("enthalpy") and not (
            isinstance(capacity := self._given["capacity"], numbers.Real) and capacity == 1
        ):
            raise ValueError("enthalpy takes the place of capacity; give only one of them.")
        if not self.has_terminal and self.has("terminal_weight"):
            raise ValueError("terminal_weight has no effect without a terminal_target; give both, or neither.")

    def _count_steps(self) -> int:
        if self.has("times") and (self.has("final_time") or self.has("steps")):
            raise ValueError("times takes the place of final_time and steps; give it alone, or those two.")
        return (
            len(increasing_times(self._given["times"])) - 1 if self.has("times") else whole_steps(self._given["steps"])
        )

    def numbers(self) -> tuple[float, float, float]:
        """Return γ, T and the terminal weight as they are now."""
        given = self._given
        final_time = increasing_times(given["times"])[-1] if self.has("times") else given["final_time"]
        weight = given["terminal_weight"] if self.has("terminal_weight") else int(self.has_terminal)
        if not (self.has("gamma") or self.unknowns):
            raise TypeError("gamma is missing; give the price of the control.")
        may_be_free = bool(self.unknowns) or bool(self.actuators) and not self.has("nonlinear_form")
        return (
            positive_number(given["gamma"] if self.has("gamma") else 0, "gamma", zero_allowed=may_be_free),
            positive_number(final_time, "final_time"),
            positive_number(weight, "terminal_weight", zero_allowed=True),
        )

    def times(self) -> np.ndarray:
        """Return t₀ … t_N as they are now."""
        if self.has("times"):
            return increasing_times(self._given["times"])
        return equal_times(self.numbers()[1], self.steps)

    def add(self, name: str, given: Any, when: When, take: Callable[..., Any], **more: Any) -> None:
        """Add an argument, which `take` samples from V, its value and its name."""
        self.data[name] = self.in_time(name, given, when, take, **more)

    def in_time(self, name: str, given: Any, when: When, take: Callable[..., Any], **more: Any) -> TimeData:
        """Return such an argument."""
        return TimeData(name, given, when, self.steps, self.V.mesh().comm, partial(take, self.V), **more)

    def _add_coefficients(self) -> None:
        given, signs = self._given, self._signs

        def verify_measure(sample: Snapshot, name: str) -> None:
            arguments.require_tags(self.V, sample, name)
            if sample.is_zero:
                raise ValueError(f"{name} has the weight zero; give a positive one.")
            signs.require_weight(sample, name)

        self.add("coordinates", self.V.mesh().coordinates, When.ONCE, lambda V, value, name: Snapshot(value))
        self.add("capacity", given["capacity"], When.ONCE, arguments.expression, verify=signs.require_positive)
        tensor, not_negative = (
            partial(arguments.expression, tensor_allowed=True),
            partial(signs.require_positive, zero_allowed=True),
        )
        self.add("diffusivity", given["diffusivity"], When.ADJOINT_STEPS, tensor, verify=not_negative)
        # An unknown initial state's gradient is J's only if J and the target's load share their quadrature.
        is_fitted = bool(self.unknowns) and (self.has_target or self.has_terminal)
        for name, has_one_rule in (("target_measure", is_fitted), ("control_measure", False)):
            take = partial(arguments.measure, has_one_rule=has_one_rule)
            self.add(name, given[name], When.ONCE, take, verify=verify_measure)

    def _add_devices(self) -> None:
        parts = [part for each in self.actuators.items() for part in device_data.actuator_parts(self.V, *each)]
        parts += [part for each in self.sensors.items() for part in device_data.sensor_parts(self.V, *each)]
        for name, given, when, take, more in parts:
            self.add(name, given, when, take, **more)
        values = [self.data[name].at(0, 0.0) for name, _, _, take, _ in parts if take is arguments.BoundaryValues]
        self.bilinear = [name for name in self.actuators if device_data.has_state(self._shape(name))]
        self.driven = np.unique(np.concatenate([np.zeros(0, int), *(each.all_nodes for each in values)]))

    def _shape(self, name: str) -> Any:
        return self.data[device_data.actuator_key(name, "shape")].at(1, self._first_time())

    def _first_time(self) -> float:
        times = increasing_times(self._given["times"])[:3] if self.has("times") else None
        theta, end = self.scheme_type.theta, self.numbers()[1]
        if times is None:
            return nearest_time(end, 1, round(self.steps / theta))
        return float(times[1] * theta)

    @property
    def laws(self) -> list[list[str]]:
        """The nonlinear arguments, in the groups that `NonlinearKernels` takes."""
        shapes = [device_data.actuator_key(name, "shape") for name in self.bilinear]
        by_steps = [["nonlinear_form", "state_cost", *shapes]] * any([*shapes, *map(self.has, NONLINEAR)])
        return by_steps + [["enthalpy", ""]] * self.has("enthalpy")

    def _add_references(self) -> None:
        """Move a constant part of the enthalpy into the capacity, and of all conduction into the diffusivity."""
        y, v, volume = self.y, TestFunction(self.V), ufl.dx(domain=self.V.mesh())
        conducts = self.has("nonlinear_form") and is_zero(self._given["diffusivity"])
        if self.has("enthalpy") or conducts:
            y.dat.data_wo[:] = nodal_evaluator(self.V)(self.data["initial_state"].at(0, 0.0))
        if self.has("enthalpy"):
            if not is_callable(function := self._given["enthalpy"]):
                raise TypeError(f"enthalpy must be a callable of y that returns {ENTHALPY}.")
            take = partial(arguments.form, ranks=(1,), wanted=ENTHALPY)
            law = partial(_in_symbols, lambda y, _: function(y), y, "enthalpy", 0.0)
            arguments.require_tags(self.V, given := take(self.V, law(), "enthalpy"), "enthalpy")
            capacity = references.capacity(given.source, y)
            self.add("capacity", capacity, When.ONCE, arguments.expression)
            self.add("enthalpy", law, When.ONCE, lambda V, law, name: take(V, law() - capacity * y * v * volume, name))
        if conducts:
            data = self.data["nonlinear_form"]
            diffusivity = references.diffusivity(data.at(1, self._first_time()).source, y)
            self.add("diffusivity", diffusivity, When.ADJOINT_STEPS, arguments.expression)
            conduction = diffusivity * ufl.inner(ufl.grad(y), ufl.grad(v)) * volume
            data.change(lambda sample: Snapshot(sample.source - conduction))

    def _add_data(self) -> None:
        given: dict[str, Any] = dict(self._given, target=self._given["target"] if self.has_target else 0)
        for name in filter(self.has, NONLINEAR):
            if not is_callable(function := given[name]):
                raise TypeError(f"{name} must be a callable of y and t that returns {FORMS[name][1]}.")
            given[name] = partial(_in_symbols, function, self.y, name)
        for name, (ranks, wanted, when) in FORMS.items():
            if name in ("form", "load") or self.has(name):
                take = partial(
                    arguments.form,
                    ranks=ranks,
                    wanted=wanted,
                    varies=is_callable(given[name]) or is_sequence(given[name]),
                )
                self.add(name, given[name], when, take, verify=partial(arguments.require_tags, self.V))
        for name, when in SCALARS.items():
            if name != "terminal_target" or self.has_terminal:
                self.add(name, given[name], when, arguments.expression)
        conditions = partial(arguments.BoundaryValues, left_out=self.driven)
        self.add("bcs", given["bcs"], When.ENDS, conditions, verify=arguments.BoundaryValues.require_nodes)

    def _add_bounds(self, name: str) -> None:
        if (given := self._given[name]) is None:
            return
        lengths = (2, 3) if name == "state_bounds" else (2,)
        if not isinstance(given, list | tuple | np.ndarray) or len(given) not in lengths:
            more = " or (lower, upper, measure)" * (3 in lengths)
            raise TypeError(f"{name} is {given!r}; give a pair (lower, upper){more}, with None for no bound.")
        if not is_nodal(self.V):
            raise ValueError(
                f"{name} hold at nodes, and V's element {self.V.ufl_element()} has unknowns that are no values at "
                'points; use "CG" in its default variant.'
            )
        when = When.STEPS if name == "state_bounds" else When.ADJOINT_STEPS
        for side, infinity in enumerate((-np.inf, np.inf)):
            self.add(f"{name}[{side}]", given[side], when, partial(_bound, infinity))
        if name == "state_bounds":
            measure = given[2] if len(given) == 3 else ufl.dx
            self.add(
                f"{name}[2]", measure, When.ONCE, arguments.measure, verify=partial(arguments.require_tags, self.V)
            )

    def sample_coefficients(self) -> Samples:
        """Return what the matrices, the sensors and the control's bounds depend on, in the first step."""
        names = (*MATRIX_ARGUMENTS, "bcs", "control_bounds", "sensors")
        return self.sample([1], [each for each in self.data.values() if each.name.startswith(names)])

    def resample(self, names: Sequence[str], steps: Sequence[int], prepare: Callable[[int], None]) -> Samples:
        """Return some arguments again, with `prepare` called before each step."""
        data = [each for each in self.data.values() if each.name in names or each.is_setter]
        return Samples(data, self.times(), self.scheme_type.theta, self.members, steps, prepare)

    def sample(self, steps: Sequence[int] = (), data: Sequence[TimeData] = ()) -> Samples:
        """Return arguments at some steps: by default all, at those that this member needs."""
        share, data = self.members.share(self.steps + 1), data or list(self.data.values())
        steps = steps or sorted({0, 1, *range(max(0, share.start - 1), share.stop), self.steps})
        before = self.numbers()
        samples = Samples(data, self.times(), self.scheme_type.theta, self.members, steps)
        for name, sensor in self.sensors.items():
            if sensor.target is None and device_data.weighs(samples, name):
                raise ValueError(f"{device_data.sensor_key(name, 'target')} is None; give one, or the weight 0.")
        for name in (name for name in self.actuators if name not in self.bilinear):
            key = device_data.actuator_key(name, "shape")
            if key in samples and samples.anywhere(any(map(device_data.has_state, samples[key].values()))):
                raise ValueError(f"{key} gains the trial function after the first step; give it a factor of 0.0 there.")
        if before != self.numbers():
            raise ValueError(
                "gamma, final_time or terminal_weight is a Constant that a callable of t changes; give it its own."
            )
        return samples


def is_zero(given: Any) -> bool:
    """Return whether an argument is the number zero, and so will stay that."""
    return isinstance(given, numbers.Real) and given == 0


def _in_symbols(function: Callable[[Any, Any], Any], y: Any, name: str, time: float) -> Any:
    """Call a nonlinear term, which must not take values out of y: Newton's method could not follow them."""
    before = y.reads
    try:
        value = function(y, time)
        operators = value.base_form_operators() if isinstance(value, ufl.Form) else [value]
        y.reads += any(each is y for each in terminals_of(list(operators)) if isinstance(value, ufl.BaseForm))
        return value
    finally:
        if y.reads > before:
            raise ValueError(
                f"{name} takes values out of y, as interpolate, project, assemble and y.dat do, so it cannot be "
                "differentiated. Write its law in UFL, as in y**3 * v * dx, and tabulated data as "
                "fem_ocp.Table(points, values)(y)."
            )


def _bound(infinity: float, V: Any, value: Any, name: str) -> Snapshot:
    refuse_stamps(value, name)
    is_infinite = value is None or isinstance(value, numbers.Real) and np.isinf(float(value))
    if is_infinite:
        return Snapshot(ufl.as_ufl(infinity if value is None else float(value)))
    return arguments.expression(V, value, name)
