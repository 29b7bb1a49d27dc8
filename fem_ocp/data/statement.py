"""A problem's arguments, checked, and as functions of time."""

import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace
from mpi4py import MPI

from ..all_at_once.system.members import Members
from ..common.collective import raised_everywhere, require_same
from ..common.scalars import (
    increasing_times,
    is_number,
    is_sequence,
    positive_number,
    refuse_units,
    require_real_petsc,
    whole_steps,
)
from ..forms.components import Component, components_of
from ..forms.numbering import mesh_of
from ..forms.orders import conducts, products
from ..forms.spaces import is_nodal
from ..time.schemes import FULL_BACKWARD_EULER, SCHEMES, SDIRK2, Scheme
from ..time.steps import Instant, Steps, equal_times
from . import arguments, device_data, means
from .components import by_components, find_component
from .defaults import LEFT_OUT
from .ensembles import ensemble_members
from .laws import Law
from .points import Locator
from .samples import Samples
from .signs import Signs
from .snapshots import Snapshot, State
from .time_data import START, TimeData, When, is_callable
from .unknowns import checked_unknowns

FORMS = {
    "form": ((2, 1), "a bilinear form such as h * u * v * ds(1)", When.ADJOINT_STEPS),
    "load": ((1,), "a linear form such as flux * v * ds(1)", When.FORCING),
}
LAWS = {
    "nonlinear_form": (1, "a form in y that is linear in v, such as y**3 * v * dx", When.ADJOINT_STEPS),
    "state_cost": (0, "a functional of y, such as y**4 * dx", When.ADJOINT_STEPS),
    "enthalpy": (1, "a form in y that is linear in v, such as e(y) * v * dx", When.ONCE),
}
FIELDS = {"target": When.TIMES, "source": When.FORCING, "initial_state": When.START, "terminal_target": When.END}
#: The defaults that hold for every component, and those that hold only on a scalar space.
DEFAULTS = {"source": 0, "initial_state": 0, "capacity": 1, "target_measure": ufl.dx}
SCALAR_DEFAULTS = {"diffusivity": 1, "control_measure": ufl.dx}
#: The adaptive scheme's tolerance by default, and the least that rounding leaves within reach.
TOLERANCE, LEAST_TOLERANCE = 1e-3, 1e-9
FALLING_ENTHALPY = "enthalpy does not rise with y everywhere at initial_state; give one whose slope is positive."
FIELD_COSTS = "control_rate_weight", "control_smoothing", "control_sparsity"
COEFFICIENTS = "capacity", "diffusivity", "velocity", "form", "target_measure", "control_measure", "coordinates", "bcs"


class Statement:
    """What `ControlProblem` was `given`, by the names of its arguments.

    Attributes
    ----------
    data
        Each argument that can be sampled. The bounds are ``control_bounds[0]`` and so on, and on a mixed space an
        argument's entries are ``source['y']`` and so on.
    y
        What the nonlinear terms are written in.
    dials
        By name, the Constants of the actuators that are one.
    variables
        Those and the unknowns. Samples keep them as symbols.
    controlled
        The components that a control field would act on.
    supports
        By component, the cells that it lives on, unless those are all.
    carriers
        By component, the one that is its velocity, if any is.
    driven
        The owned nodes whose values actuators give.
    """

    def __init__(self, V: Any, given: dict[str, Any]) -> None:
        require_real_petsc()
        self.V = arguments.function_space(V)
        self.mesh = mesh_of(self.V)
        self.components = components_of(self.V)
        self.is_system = len(self.components) > 1
        self.given = given
        with raised_everywhere(self.mesh.comm):
            self.steps = self._count_steps()
        self.supports = {
            each: arguments.support(self.V, each, value) for each, value in self.by_components("support").items()
        }
        self.carriers: dict[Component, Component] = {}
        self.actuators = device_data.checked_actuators(given["actuators"])
        self.sensors = device_data.checked_sensors(given["sensors"])
        self.unknowns = checked_unknowns(given["unknowns"], self.V)
        self.dials = device_data.dials_of(self.actuators)
        self.variables = [*(each.value for each in self.unknowns.values()), *self.dials.values()]
        self.sensor_components = {
            name: device_data.sensor_component(self.components, name, each) for name, each in self.sensors.items()
        }
        self.locator = Locator(self.sensor_components, self.supports)
        names = [list(each) for each in (self.actuators, self.sensors, self.unknowns)]
        require_same(self.mesh.comm, "steps, or the names of the actuators, sensors and unknowns", (self.steps, names))
        if given["target"] is LEFT_OUT and not self.is_system:
            self.given = given | {"target": LEFT_OUT if self._has_other_aim() else 0}
        self.has_target = bool(self.by_components("target"))
        self.has_terminal = bool(self.by_components("terminal_target"))
        self.is_periodic = given["periodic"]
        self.has_control_field = not (self.actuators or self.unknowns)
        self.controlled = list(self.by_components("control_measure")) if self.has_control_field else []
        self.scheme = self._scheme()
        self.members = ensemble_members(self.mesh, given["ensemble"])
        self.y = State(self.V, name="y")
        self.data: dict[str, TimeData] = {}
        self.driven = np.zeros(0, int)
        self._signs = Signs(FunctionSpace(self.mesh, "CG", 1) if self.V.value_shape else self.V)
        self.numbers()
        self.tolerance()
        with raised_everywhere(self.members.across):
            self._add_coefficients()
            self._add_devices()
            self._add_data()
            self._add_laws()
            self._refuse_double_conduction()
            for name in ("control_bounds", "state_bounds"):
                for component, bounds in self.by_components(name).items():
                    self._add_bounds(name, component, bounds)

    def has(self, name: str) -> bool:
        """Whether an argument was given, and is not None."""
        return self.given[name] is not None and self.given[name] is not LEFT_OUT

    def _has_other_aim(self) -> bool:
        """Return whether anything but a running target says what is wanted."""
        sensors = self.sensors.values()
        has_aim = any(device_data.is_tracked(each) or device_data.has_bounds(each) for each in sensors)
        return has_aim or self.has("terminal_target") or self.has("state_cost") or bool(self.unknowns)

    def _refuse_double_conduction(self) -> None:
        if self.is_system or self.has("diffusivity") or not self.has("nonlinear_form"):
            return
        law = self.data["nonlinear_form"].at(self.first_instant()).source
        if any(conducts(each) for integral in law.integrals() for each in products(integral, self.y)):
            raise ValueError(
                "diffusivity is left out, which would add a conductivity of 1 to the one in nonlinear_form; give "
                "diffusivity=0, or the part that is to be added."
            )

    def by_components(self, name: str) -> dict[Component, Any]:
        """Return an argument's values. A scalar problem's defaults are not those of a system's components."""
        given = self.given[name]
        if given is LEFT_OUT:
            return {self.components[0]: SCALAR_DEFAULTS[name]} if name in SCALAR_DEFAULTS and not self.is_system else {}
        if self.is_system and name in DEFAULTS and type(given) in (int, float, ufl.Measure) and given == DEFAULTS[name]:
            return {}
        is_mixed_start = self.is_system and name == "initial_state"
        if is_mixed_start and isinstance(given, Function) and given.function_space() == self.V:
            return dict(zip(self.components, given.subfunctions, strict=True))
        return by_components(self.components, given, name)

    def _scheme(self) -> Scheme:
        name = self.given["scheme"]
        if name is None:
            return FULL_BACKWARD_EULER if self.has_control_field and self.has("gamma") else SDIRK2
        if not isinstance(name, str) or name not in SCHEMES:
            raise ValueError(f"scheme is {name!r}; choose one of {', '.join(map(repr, SCHEMES))}.")
        return SCHEMES[name]

    def tolerance(self) -> float:
        """Return the error in time that the adaptive scheme may leave, as it is now."""
        tolerance = positive_number(self.given["tolerance"], "tolerance") if self.has("tolerance") else TOLERANCE
        if not LEAST_TOLERANCE <= tolerance < 1:
            raise ValueError(
                f"tolerance is {tolerance:g}; give a share of the state's range from {LEAST_TOLERANCE:g} to below 1."
            )
        return tolerance

    def ends_count(self, samples: Samples | None) -> bool:
        """Return whether y(T) counts, by a terminal target, a log or a limit."""
        logs = [name for name, each in self.sensors.items() if each.times is not None]
        has_log = any(samples is None or device_data.weighs(samples, name) for name in logs)
        has_bounds = self.has("state_bounds") or any(map(device_data.has_bounds, self.sensors.values()))
        return self.has_terminal or has_bounds or has_log

    def pays_last_step(self, samples: Samples) -> bool:
        """Return whether J has a control field's cost in the last step. The paper's does only if y(T) counts."""
        return self.scheme.counts_last_step or self.ends_count(samples) or self.has("control_rate_weight")

    @property
    def projects_control(self) -> bool:
        """Whether a control field is more than the adjoint over γ: it has bounds, or a price on its magnitude."""
        return self.has("control_bounds") or self.has("control_sparsity")

    def field_weights(self, component: Component) -> list[float]:
        """Return the weights of a control field's `FIELD_COSTS` as they are now."""
        weights = ((name, self.by_components(name).get(component, 0)) for name in FIELD_COSTS)
        found = [positive_number(value, component.key(name), zero_allowed=True) for name, value in weights]
        require_same(self.mesh.comm, ", ".join(FIELD_COSTS), found)
        return found

    @property
    def reads_between_steps(self) -> bool:
        """Whether anything but the reported states counts: a running cost, a log or a limit."""
        is_tracked = self.has_target and (self.has("gamma") or not is_number(self.given["target"], 0))
        sensors = self.sensors.values()
        has_readings = any(each.target is not None or any(side is not None for side in each.bounds) for each in sensors)
        return is_tracked or has_readings or self.has("state_cost") or self.has("state_bounds")

    def measures(self, name: str) -> bool:
        """Return whether a sensor's targets are measurements: a log's, or in a fit a sequence."""
        sensor = self.sensors[name]
        return sensor.target is not None and (
            sensor.times is not None or bool(self.unknowns) and is_sequence(sensor.target)
        )

    @property
    def solves_for_field(self) -> bool:
        """Whether it has all that a solve for a control field needs."""
        return bool(self.controlled) and self.has("gamma") and not self.scheme.is_adaptive

    @property
    def is_plain_fit(self) -> bool:
        """Whether it has unknowns and no actuators."""
        return bool(self.unknowns) and not self.actuators

    def _count_steps(self) -> int:
        if not self.has("times"):
            return whole_steps(self.given["steps"])
        if self.has("final_time") or self.has("steps"):
            raise ValueError("times takes the place of final_time and steps; give it alone, or those two.")
        return len(increasing_times(self.given["times"])) - 1

    def numbers(self) -> tuple[float, float, list[float]]:
        """Return γ, T and each component's terminal weight as they are now."""
        given = self.given
        final_time = increasing_times(given["times"])[-1] if self.has("times") else given["final_time"]
        is_free = bool(self.actuators) and not self.has("nonlinear_form")
        has_no_control = self.is_system and not self.controlled
        needs_no_price = bool(self.unknowns) or is_free or has_no_control
        may_be_zero = not self.has("gamma") or needs_no_price
        ends = self.by_components("terminal_target")
        weights = self.by_components("terminal_weight")
        return (
            positive_number(given["gamma"] if self.has("gamma") else 0, "gamma", zero_allowed=may_be_zero),
            positive_number(final_time, "final_time"),
            [
                positive_number(weights.get(each, int(each in ends)), each.key("terminal_weight"), zero_allowed=True)
                for each in self.components
            ],
        )

    def times(self) -> np.ndarray:
        """Return t₀ … t_N as they are now."""
        if self.has("times"):
            return increasing_times(self.given["times"])
        return equal_times(positive_number(self.given["final_time"], "final_time"), self.steps)

    def first_instant(self) -> Instant:
        """Return the instant that stands for the first step."""
        steps = Steps(self.times())
        return steps.middle(1) if self.scheme.is_centred else steps.end(1)

    def add(self, name: str, given: Any, when: When, take: Callable[..., Any], **more: Any) -> None:
        """Add an argument, which `take` samples from V, its value and its name."""
        self.data[name] = self.in_time(name, given, when, take, **more)

    def in_time(self, name: str, given: Any, when: When, take: Callable[..., Any], **more: Any) -> TimeData:
        """Return an argument as `add` makes it, without adding it."""
        may_be_held = when.is_by_step or self.scheme.is_adaptive
        return TimeData(name, given, when, self.steps, may_be_held, self.mesh.comm, partial(take, self.V), **more)

    def _add_coefficients(self) -> None:
        signs = self._signs
        scalar = partial(arguments.expression, variables=self.variables)

        def where_it_lives(component: Component, sample: Snapshot) -> Snapshot:
            sample = sample.with_values()
            if component not in self.supports or not sample.terminals:
                return sample
            elsewhere = ufl.Identity(sample.source.ufl_shape[0]) if sample.source.ufl_shape else 1
            return Snapshot(ufl.conditional(self.supports[component].indicator > 0.5, sample.expression(), elsewhere))

        def verify_capacity(component: Component, sample: Snapshot, name: str) -> None:
            if not (self.is_system and sample.number == 0):
                signs.require_positive(where_it_lives(component, sample), name)

        def verify_diffusivity(component: Component, sample: Snapshot, name: str) -> None:
            if not component.diffuses and sample.number != 0:
                raise ValueError(f"{name} is for a continuous field; leave it out, or give the fluxes as form.")
            signs.require_positive(where_it_lives(component, sample), name, zero_allowed=True)

        self.add("coordinates", self.mesh.coordinates, When.ONCE, lambda V, value, name: Snapshot(value))
        capacities = self.by_components("capacity")
        for each in self.components:
            capacity = capacities.get(each, 1) if self.is_system else self.given["capacity"]
            self.add(each.key("capacity"), capacity, When.ONCE, scalar, verify=partial(verify_capacity, each))
        for each, value in self._required("diffusivity").items():
            take = partial(scalar, tensor_allowed=True)
            verify = partial(verify_diffusivity, each)
            self.add(each.key("diffusivity"), value, When.ADJOINT_STEPS, take, verify=verify)
        for each, value in self.by_components("velocity").items():
            self._add_velocity(each, value)
        self._add_measures()

    def _add_velocity(self, component: Component, given: Any) -> None:
        name = component.key("velocity")
        shape = (self.mesh.geometric_dimension,)
        if not component.diffuses:
            raise ValueError(f"{name} is for a continuous field; leave it out, or give the fluxes as form.")
        if self.data[component.key("capacity")].at(START).number == 0:
            raise ValueError(f"{name} adds capacity × w·∇y, and that capacity is 0; give the term as form.")
        if isinstance(given, str):
            self.carriers[component] = carrier = find_component(self.components, given, name)
            if carrier.shape != shape:
                raise ValueError(f"{name} names {given!r}; name a component that is a vector of {shape[0]} entries.")
            return
        take = partial(arguments.expression, variables=self.variables, shape=shape)
        self.add(name, arguments.as_vector(given, shape) if is_sequence(given) else given, When.ADJOINT_STEPS, take)

    def _required(self, name: str) -> dict[Component, Any]:
        """Return an argument's values by component. On a scalar space, None does not stand for leaving it out."""
        if self.is_system or self.given[name] is LEFT_OUT:
            return self.by_components(name)
        return {self.components[0]: self.given[name]}

    def _add_measures(self) -> None:
        def verify(sample: Snapshot, name: str) -> None:
            arguments.require_tags(self.V, sample, name)
            if sample.is_zero:
                raise ValueError(f"{name} has the weight zero; give a positive one.")
            self._signs.require_weight(sample.with_values(), name)

        # With unknowns, J has always had one quadrature for every target.
        has_one_rule = bool(self.unknowns) and (self.has_target or self.has_terminal)
        take = partial(arguments.measure, variables=self.variables)
        tracked = [*self.by_components("target"), *self.by_components("terminal_target")]
        for each, value in (dict.fromkeys(tracked, ufl.dx) | self._required("target_measure")).items():
            within = partial(take, has_one_rule=has_one_rule, support=self.supports.get(each))
            self.add(each.key("target_measure"), value, When.ONCE, within, verify=verify)
        for each, value in self._required("control_measure").items():
            within = partial(take, support=self.supports.get(each))
            self.add(each.key("control_measure"), value, When.ONCE, within, verify=verify)

    def _add_devices(self) -> None:
        parts = [
            part
            for each in self.actuators.items()
            for part in device_data.actuator_parts(self.V, *each, self.variables)
        ]
        parts += [part for each in self.sensors.items() for part in device_data.sensor_parts(self.V, *each)]
        for name, given, when, take, more in parts:
            self.add(name, given, when, take, **more)
        values = [self.data[name].at(START) for name, _, _, take, _ in parts if take is arguments.BoundaryValues]
        self.driven = np.unique(np.concatenate([self.driven, *(each.all_nodes for each in values)]))

    def _add_data(self) -> None:
        for name, (ranks, wanted, when) in FORMS.items():
            given = self.given[name]
            varies = is_callable(given) or is_sequence(given)
            take = partial(arguments.form, ranks=ranks, wanted=wanted, varies=varies, variables=self.variables)
            self.add(name, given, when, take, verify=partial(arguments.require_tags, self.V))
        for name, when in FIELDS.items():
            values = self._required(name) if name in ("source", "initial_state") else self.by_components(name)
            if name == "target" and not self.is_system:
                values = values or {self.components[0]: 0}
            # An interpolation is differentiated by a Function, and differenced by a Constant.
            variables = [each for each in self.variables if name != "initial_state" or isinstance(each, Function)]
            for each, value in values.items():
                self.add(each.key(name), *field_of(each, value, when, variables))
        conditions = partial(arguments.BoundaryValues, left_out=self.driven)
        self.add("bcs", self.given["bcs"], When.BOUNDARY, conditions, verify=arguments.BoundaryValues.require_nodes)

    def _add_laws(self) -> None:
        laws = {name: (self.given[name], *kind) for name, kind in LAWS.items() if self.has(name)}
        for name, sensor in self.sensors.items():
            if is_callable(sensor.point):
                laws[device_data.sensor_key(name, "point")] = sensor.point, 0, LAWS["state_cost"][1], When.ONCE
        for name, (function, rank, wanted, when) in laws.items():
            law = Law(function, self.y, name, wanted, takes_time=when.varies)
            take = partial(arguments.form, ranks=(rank,), wanted=wanted, varies=when.varies, variables=self.variables)
            if not when.varies:
                take = partial(_steady_law, take)
            self.add(name, law, when, take, verify=partial(arguments.require_tags, self.V))

    def _add_bounds(self, argument: str, component: Component, given: Any) -> None:
        name = component.key(argument)
        refuse_units(given, name)
        lengths = (2, 3) if argument == "state_bounds" else (2,)
        if not isinstance(given, list | tuple | np.ndarray) or len(given) not in lengths:
            more = " or (lower, upper, measure)" if argument == "state_bounds" else ""
            raise TypeError(f"{name} is {given!r}; give a pair (lower, upper){more}, with None for no bound.")
        if not component.is_lumped and not is_nodal(component.space):
            raise ValueError(
                f"{name} hold at nodes, and V's element {component.space.ufl_element()} has unknowns that are no "
                'values at points; use "CG" in its default variant.'
            )
        when = When.STEPS if argument == "state_bounds" else When.ADJOINT_STEPS
        for side, infinity in enumerate((-np.inf, np.inf)):
            bound = arguments.as_vector(given[side], component.shape)
            self.add(f"{name}[{side}]", bound, when, partial(_bound, infinity, component.shape))
        if argument == "state_bounds":
            measure = given[2] if len(given) == 3 else ufl.dx
            self.add(
                f"{name}[2]", measure, When.ONCE, arguments.measure, verify=partial(arguments.require_tags, self.V)
            )

    def sample_coefficients(self) -> Samples:
        """Return the coefficients, the sensors and the control's bounds in the first step, which checks them."""
        names = (*COEFFICIENTS, "control_bounds", "sensors")
        return self.sample([each for name, each in self.data.items() if name.startswith(names)], self.members, [1])

    def sample_sensors(self, names: list[str]) -> Samples:
        """Return the targets and the weights of some sensors, at all steps."""
        keys = [device_data.sensor_key(name, part) for name in names for part in ("times", "target", "weight")]
        return self.sample([self.data[key] for key in keys if key in self.data], Members(MPI.COMM_SELF, self.mesh.comm))

    def sample(
        self, data: Sequence[TimeData], members: Members, steps: Sequence[int] = (), like: Samples | None = None
    ) -> Samples:
        """Return arguments, which are read at once at some steps: by default, at those that this member needs.

        Under a fixed scheme, a forcing acts by its means if the steps would miss it, or if it does in `like`.
        """
        share = members.share(self.steps + 1)
        steps = steps or sorted({0, 1, *range(max(0, share.start - 1), share.stop), self.steps})
        with raised_everywhere(self.mesh.comm):
            before = self.numbers()
        settings = np.hstack([*before, self.times(), self.tolerance()]).tolist()
        require_same(self.mesh.comm, "gamma, final_time, times, terminal_weight or tolerance", settings)
        samples = Samples(data, Steps(self.times()), self.scheme, members, steps)
        if before != self.numbers():
            raise ValueError(
                "gamma, final_time or terminal_weight is a Constant that a callable of t changes; give it its own."
            )
        device_data.check_weights(self.sensors, samples)
        forcings = {"load": self.components[0]} | {each.key("source"): each for each in self.components}
        for name in () if self.scheme.is_adaptive else filter(samples.__contains__, forcings):
            history = samples.history(name)
            if like.history(name).means if like else means.is_missed(history, self.scheme, self.V, forcings[name]):
                means.act_by_means(history)
                samples.varying.add(name)
        return samples


def field_of(
    component: Component, given: Any, when: When, variables: Sequence[Any] = ()
) -> tuple[Any, When, Callable[..., Any]]:
    """Return the arguments of `Statement.add` after the name, for a field with a component's shape."""
    take = partial(arguments.expression, variables=variables, shape=component.shape)
    return arguments.as_vector(given, component.shape) if component.size > 1 else given, when, take


def _steady_law(take: Callable[..., Any], V: Any, law: Law, name: str) -> Any:
    """Return the sample of a law that does not vary in time, which is called at t = 0."""
    return take(V, law(0.0), name)


def _bound(infinity: float, shape: tuple[int, ...], V: Any, value: Any, name: str) -> Snapshot:
    refuse_units(value, name)
    is_infinite = value is None or (isinstance(value, numbers.Real) and np.isinf(float(value)))
    if is_infinite:
        return Snapshot(ufl.as_ufl(infinity if value is None else float(value)))
    if shape and not isinstance(value, numbers.Real):  # one number holds for all entries
        return arguments.expression(V, value, name, shape=shape)
    return arguments.expression(V, value, name)
