"""One solve's models: for any values of the variables, with Python's callables called again only where they must be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
from firedrake import Constant, TestFunction, dx
from mpi4py import MPI

from ..all_at_once.system.members import Members
from ..common.actuators import Actuators
from ..common.collective import raised_everywhere
from ..data.samples import Samples
from ..data.statement import Statement
from ..data.time_data import TimeData
from ..forms.assemblers import VectorAssembler
from ..forms.components import Component
from ..forms.derivatives import BLUR, WIDTH
from ..internals import watching
from ..stepping.equation import Equation
from ..stepping.floating import Floating
from ..stepping.functional import Functional
from ..stepping.model import Model, StateBounds
from ..stepping.readings import Readings
from ..stepping.reduced import Point
from ..stepping.sums import Neighbours, Summand
from ..stepping.terms import Inputs
from ..stepping.variables import Variable, Variables
from ..time.grid import Grid, Places
from ..time.steps import Instant, SubSteps
from . import constraints, limits, objective, sub_steps
from .equation import EquationBuilder, algebraic_components, rows_of
from .initial_state import InitialState
from .library import Library, amplitude_symbol, control_symbol, unknown_symbol
from .quadrature import needed_degrees
from .readers import INCREMENT, Readers, least_size
from .sensors import SensorBuilder
from .unknowns import UnknownVector

#: The samples for this many values of the Constants are kept: a point's, and those of its first and second differences.
MOST_KEPT = 16
#: A Constant that passes through zero keeps this share of the largest size that it has had.
KEPT_SIZE = 1e-2


@dataclass(eq=False)
class Placed:
    """All of a model that follows from its samples and its `grid`."""

    grid: Grid
    summands: list[Summand]
    costs: dict[str, list[Summand]]
    series: list[Summand]
    misfits: Readings
    reading_bounds: Readings
    state_bounds: StateBounds | None
    #: The misfits as polynomials, if they have been expanded, and the size of the numbers that cancel in them.
    expanded: dict[str, list[Summand]] = field(default_factory=dict)
    cancelled: float = 0.0


@dataclass(eq=False)
class Assembled:
    """All of a model that follows from the `samples` alone, and what has been `placed` on the last grid."""

    samples: Samples
    equation: EquationBuilder
    costs: objective.CostBuilder
    sensors: SensorBuilder
    actuators: Actuators
    placed: Placed | None = None


class Posing:
    """A problem as it is now. The caller restores the unknowns, which this assigns.

    Parameters
    ----------
    library
        The last solve's, which is replaced if it no longer serves.
    controls
        The arguments that stand for a given control.
    has_field
        Whether the control field is among the variables.
    shares_steps
        Whether each member of an ensemble reads the arguments only in its share of the steps. Its models then serve
        only there, and have no bounds on the state.

    Attributes
    ----------
    sub_steps
        Those of the models that it poses. At first they are the ones that the data call for.
    limits_reported_states
        Whether `state_bounds` hold for the reported states. A centred scheme starts with each step's mean alone.
    multipliers, floating
        The components that t₀ does not determine; and those that are free by a constant, at t₀ and later.
    expands_misfits
        Whether a scalar problem without unknowns evaluates its misfits as polynomials, but in `reported_integrals`.
    """

    def __init__(
        self,
        statement: Statement,
        unknowns: UnknownVector,
        library: Library | None,
        controls: Sequence[TimeData] = (),
        has_field: bool = False,
        shares_steps: bool = False,
    ) -> None:
        self.statement = statement
        self.unknowns = unknowns
        self.data = [*statement.data.values(), *controls]
        self._has_field = has_field
        self._shares_steps = shares_steps
        self._members = statement.members if shares_steps else Members(MPI.COMM_SELF, statement.mesh.comm)
        self.readers = Readers(statement, self.data)
        self.samples = self.sample(self.data)
        self.scheme = statement.scheme
        self.sub_steps = SubSteps.whole(statement.steps)
        with watching(self.readers.constants):
            if algebraic := algebraic_components(statement, self.samples):
                self.scheme = self.scheme.restarted()
                self.samples.include_start()
            if self.scheme.is_adaptive:
                self.sub_steps = sub_steps.resolving(statement, self.samples, self.sub_steps)
            self._grid = Grid(self.scheme, self.samples.steps, self.sub_steps)
            if self.scheme.is_adaptive:
                self.samples.read_ahead(self._grid.instants()[1:])
        self.library = library if library and library.serves(self.samples) else Library(statement, self.samples)
        self.rows = rows_of(self.library, self.samples)
        self._degrees = needed_degrees(statement, self.samples, self.library.kept)
        self.variables = Variables(statement.steps)
        #: By the symbol of each unknown Constant, its name and its entry of the vector.
        self._constants: dict[str, tuple[str, int]] = {}
        self.by_name = self._add_variables()
        self.present = np.zeros(self.variables.size)
        self.present[: len(unknowns.start)] = unknowns.present()
        self.expands_misfits = False
        self.limits_reported_states = not self.scheme.is_centred
        #: By symbol, the largest size that a Constant has had, and the least that its differences need.
        self._largest_sizes: dict[str, float] = {}
        self._least_sizes: dict[str, float] = {}
        self.multipliers: list[Component] = []
        self.floating: list[tuple[Floating, ...]] = [(), ()]
        with raised_everywhere(self._members.across):
            self._begin()
            if algebraic:
                self._examine(algebraic)

    def _begin(self) -> None:
        self._initial_state = InitialState(self.library, self.samples, self.rows.initial, self.by_name)
        self._kept = {self._key(self.present): self._assemble(self.samples)}

    def _examine(self, algebraic: list[Component]) -> None:
        """Find the `multipliers` and the `floating` components, with all actuators on."""
        x = self.present.copy()
        x[self.variables.amplitude_places] = 1
        self.multipliers = constraints.multipliers(self.pose(x), algebraic, self.rows.free)
        if self.multipliers:
            if self.scheme.is_centred:
                raise ValueError(
                    f"The equation of the component {self.multipliers[0].label!r} is a constraint on the others (of "
                    'index 2), under which scheme="crank-nicolson" rings for ever; leave scheme out.'
                )
            self.rows = rows_of(self.library, self.samples, self.multipliers)
            self._begin()
        model = self.pose(x)
        self.floating = [
            tuple(map(self._floating, constraints.floating(model, algebraic, node))) for node in (0, model.grid.ends[1])
        ]

    def _floating(self, component: Component) -> Floating:
        numbering = self.library.numbering
        stored = np.zeros(len(numbering.stored))
        stored[component.stored] = VectorAssembler(component.space, TestFunction(component.space) * dx)()
        shares = numbering.additive(stored) / numbering.sum(stored.sum())
        return Floating(component.label, numbering.components[component.index], shares, numbering)

    def reported_integrals(self, point: Point) -> dict[str, float]:
        """Return J's integrals, with each misfit integrated as it is defined."""
        placed = self._placed(point.x, point.model.grid.sub_steps)
        total = partial(Functional, self.library.discretisation, placed.grid, inputs=point.model.equation.inputs)
        return point.integrals | {
            name: float(total(placed.costs[name]).values(point.states).sum()) for name in placed.expanded
        }

    def sample(self, data: list[TimeData], like: Samples | None = None) -> Samples:
        """Return some arguments at the steps."""
        with watching(self.readers.constants):
            return self.statement.sample(data, self._members, like=like)

    def limit_reported_states(self) -> None:
        """Have `state_bounds` hold for the reported states from now on."""
        self.limits_reported_states = True
        for each in self._kept.values():
            each.placed = None

    def resolving(self, x: np.ndarray, least: SubSteps) -> SubSteps:
        """Return sub-steps with the further ends that the data call for, for some values of the variables."""
        return sub_steps.resolving(self.statement, self.assembled(x).samples, least)

    def _add_variables(self) -> dict[str, Variable]:
        """Add the unknowns, the amplitudes and any control field. Return the unknowns' variables by name."""
        statement, fields = self.statement, self.library.discretisation.fields
        found = {}
        for name in self.unknowns.unknowns:
            symbol = unknown_symbol(list(statement.unknowns).index(name))
            found[name] = self.variables.add(symbol, False, fields.get(symbol))
            if symbol not in fields:
                self._constants[symbol] = name, found[name].place.start
        for number in range(len(statement.actuators)):
            self.variables.add(amplitude_symbol(number), True)
        if self._has_field:
            for each in statement.controlled:
                self.variables.add(control_symbol(each), True, fields[control_symbol(each)])
        return found

    def _assemble(self, samples: Samples) -> Assembled:
        library = self.library
        return Assembled(
            samples=samples,
            equation=EquationBuilder(library, samples, self.rows, self._has_field, self._degrees),
            costs=objective.CostBuilder(library, samples, self._has_field),
            sensors=SensorBuilder(library, samples),
            actuators=limits.actuators(library, samples),
        )

    def _placed(self, x: np.ndarray, parts: SubSteps) -> Placed:
        assembled = self.assembled(x)
        if assembled.placed is None or assembled.placed.grid.sub_steps is not parts:
            samples = assembled.samples
            if self._grid.sub_steps is not parts or not np.array_equal(self._grid.steps.times, samples.times):
                self._grid = Grid(self.scheme, samples.steps, parts)
            grid = self._grid
            limited = grid.limited(self.statement.is_periodic)
            placed = assembled.placed = Placed(
                grid,
                assembled.equation.summands(grid),
                assembled.costs.summands(grid),
                assembled.sensors.series(grid),
                *assembled.sensors.readings(grid, limited),
                self.state_bounds(x, grid, limited if self.limits_reported_states else grid.standing),
            )
            if self.expands_misfits:
                centre = self.library.numbering.consistent(self._initial_state.values(samples, x[:0]).at(0, x, {}))
                placed.expanded, placed.cancelled = objective.expanded_misfits(
                    self.library, samples, grid, placed.costs, centre
                )
        return assembled.placed

    def state_bounds(self, x: np.ndarray, grid: Grid, places: Places) -> StateBounds | None:
        """Return the state's bounds at some places of a grid."""
        if self._shares_steps or not self.statement.has("state_bounds"):
            return None
        inputs = self.variables.inputs(self.present, grid)
        return limits.state_bounds(self.library, self.assembled(x).samples, self.rows, inputs, grid, places)

    def _constant(self, symbol: str) -> Constant:
        return self.statement.unknowns[self._constants[symbol][0]].value

    def _key(self, x: np.ndarray) -> tuple[tuple[str, float], ...]:
        """Return the values of the Constants that Python reads."""
        read = [symbol for symbol in self._constants if self.readers.reads(self._constant(symbol))]
        return tuple((symbol, x[self._constants[symbol][1]]) for symbol in read)

    def _resampled(self, x: np.ndarray) -> Samples:
        self.unknowns.assign(x)
        data = self.readers.of(self._constant(symbol) for symbol, _ in self._key(x))
        return self.samples.overlaid(self.sample(data, like=self.samples))

    def assembled(self, x: np.ndarray) -> Assembled:
        """Return the assembled terms for some values of the variables, which the unknowns then have."""
        self.unknowns.assign(x)
        key = self._key(x)
        found = self._kept.pop(key, None) or self._assemble(self._resampled(x))
        most_recent = list(self._kept.items())[1 - MOST_KEPT :]
        self._kept = dict(most_recent) | {key: found}
        return found

    def pose(self, x: np.ndarray, widths: np.ndarray | None = None) -> Model:
        """Return the model. It raises if a coefficient has the wrong sign."""
        assembled = self.assembled(x)
        unknowns = slice(len(self.unknowns.start))
        if not np.array_equal(x[unknowns], self.present[unknowns]):
            self._verify(assembled.samples)
        for symbol, (_, entry) in self._constants.items():
            self._largest_sizes[symbol] = max(self._largest_sizes.get(symbol, 0), abs(x[entry]))
        components = len(self.statement.components)
        smoothing = {BLUR: np.zeros(components), WIDTH: np.zeros(components) if widths is None else widths}
        terms = _Terms(self, assembled, x, smoothing)
        inputs = terms.inputs(self._placed(x, self.sub_steps).grid)
        return self._model(x, terms, self.sub_steps, inputs, is_rounded=widths is not None)

    def _verify(self, samples: Samples) -> None:
        for each in self.data:
            if each.name.startswith(("capacity", "diffusivity", "target_measure")):
                for sample in samples.distinct(each.name):
                    if sample.variables:
                        each.verify(sample, each.name)

    def _model(self, x: np.ndarray, terms: "_Terms", parts: SubSteps, inputs: Inputs, is_rounded: bool) -> Model:
        """Return the model whose data are those for x. Its forms read the `inputs`, which a neighbour's are too."""
        assembled, placed = self.assembled(x), self._placed(x, parts)
        discretisation, rows, grid = self.library.discretisation, self.rows, placed.grid
        initial = self._initial_state.values(assembled.samples, x[: len(self.unknowns.start)])

        @cache
        def neighbours(symbol: str) -> Neighbours[Model] | None:
            if symbol not in self._constants or not self.readers.reads(self._constant(symbol)):
                return None
            model_at = partial(self._model, terms=terms, parts=parts, inputs=inputs, is_rounded=is_rounded)
            return self._neighbours(x, symbol, model_at)

        def total(kind: Any, summands: list[Summand], select: Any) -> Any:
            """Return a sum of this `kind`. Given a neighbouring model, `select` returns its counterpart there."""

            def near(symbol: str) -> Any:
                both = neighbours(symbol)
                return both and Neighbours(select(both.lower), select(both.higher), both.distance)

            return kind(discretisation, grid, map(_rounded, summands) if is_rounded else summands, inputs, near)

        is_initial = grid.is_first * (not self.statement.is_periodic)
        summands = [*placed.summands, Summand(initial, -is_initial, rows=rows.initial)]
        cost_summands = [each for some in placed.costs.values() for each in some]
        return Model(
            discretisation=discretisation,
            grid=grid,
            terms=terms,
            equation=total(Equation, summands, lambda model: model.equation),
            is_periodic=self.statement.is_periodic,
            given_at_start=rows.given_at_start,
            given_later=rows.given,
            is_algebraic=rows.algebraic,
            multipliers=[each.index for each in self.multipliers],
            first_guess=self.library.numbering.consistent(initial.at(0, x, inputs)),
            initial_slopes=self._initial_state.slopes(assembled.samples),
            costs={
                name: total(Functional, some, lambda model, name=name: model.costs[name])
                for name, some in (placed.costs | placed.expanded).items()
            },
            series=[
                total(Functional, [each], lambda model, k=k: model.series[k]) for k, each in enumerate(placed.series)
            ],
            misfits=placed.misfits,
            reading_bounds=placed.reading_bounds,
            state_bounds=placed.state_bounds,
            actuators=assembled.actuators,
            blur=terms.smoothing[BLUR],
            laws=_names_of_laws(assembled.samples),
            has_kinks=any(each.term.is_piecewise for each in (*summands, *placed.series, *cost_summands)),
            neighbours=neighbours,
            cancelled=placed.cancelled,
        )

    def _neighbours(self, x: np.ndarray, symbol: str, model_at: Callable[[np.ndarray], Model]) -> Neighbours[Model]:
        """Return the models for a difference by a Constant. Where the arguments refuse one side, it is one-sided."""
        _, entry = self._constants[symbol]
        size = max(abs(x[entry]), KEPT_SIZE * self._largest_sizes[symbol], self.least_size(symbol))
        increment = INCREMENT * (size or 1.0)
        sides: list[tuple[float, Model]] = []
        for value in (x[entry] - increment, x[entry] + increment):
            try:
                sides.append((value, model_at(_with_entry(x, entry, value))))
            except (ValueError, ArithmeticError):
                are_both_refused = bool(sides) and sides[0][0] == x[entry]
                if are_both_refused:
                    raise
                sides.append((x[entry], model_at(x)))
        (low, lower), (high, higher) = sides
        return Neighbours(lower, higher, distance=high - low)

    def least_size(self, symbol: str) -> float:
        """Return the size that the differences by a Constant need. It raises if there are none."""
        if symbol not in self._least_sizes:
            self._least_sizes[symbol] = self._find_least_size(symbol)
        return self._least_sizes[symbol]

    def _find_least_size(self, symbol: str) -> float:
        name, entry = self._constants[symbol]
        constant = self._constant(symbol)
        names = [each.name for each in self.readers.of([constant])]
        if constant in self.readers.stretch_time or not names:
            return 0.0

        def sample(value: float) -> Samples | None:
            try:
                return self._resampled(_with_entry(self.present, entry, value))
            except (ValueError, ArithmeticError):
                return None

        return least_size(
            key=f"unknowns[{name!r}]",
            value=self.present[entry],
            here=self.samples,
            names=names,
            sample=sample,
            comm=self.statement.mesh.comm,
        )


class _Terms:
    """A model's terms for the variables' values `x`, which can be placed on any grid."""

    def __init__(self, posing: Posing, assembled: Assembled, x: np.ndarray, smoothing: dict[str, np.ndarray]) -> None:
        self._discretisation = posing.library.discretisation
        self._variables = posing.variables
        self._assembled = assembled
        self._x = x
        self.smoothing = smoothing
        self.admit: Callable[[list[Instant]], bool] = assembled.equation.admit

    def inputs(self, grid: Grid) -> Inputs:
        """Return what the forms read."""
        smoothing = {name: np.broadcast_to(each, (grid.size, len(each))) for name, each in self.smoothing.items()}
        return self._variables.inputs(self._x, grid) | smoothing

    def equation(self, grid: Grid) -> Equation:
        return Equation(self._discretisation, grid, self._assembled.equation.summands(grid), self.inputs(grid))

    def costs(self, grid: Grid) -> dict[str, Functional]:
        inputs, summands = self.inputs(grid), self._assembled.costs.summands(grid)
        return {name: Functional(self._discretisation, grid, some, inputs) for name, some in summands.items()}

    def series(self, grid: Grid) -> list[Functional]:
        inputs = self.inputs(grid)
        return [Functional(self._discretisation, grid, [each], inputs) for each in self._assembled.sensors.series(grid)]

    def move(self, equation: Equation, step: int) -> None:
        has_changed = False
        for each in self._variables.amplitudes:
            values, amplitude = equation.inputs[each.symbol], self._x[each.place.start + step - 1]
            if values[0, 0] != amplitude:
                values[:] = amplitude
                has_changed = True
        if has_changed:
            equation.follow_inputs()


def _with_entry(x: np.ndarray, entry: int, value: float) -> np.ndarray:
    """Return a copy of x in which one entry has another value."""
    return np.where(np.arange(len(x)) == entry, value, x)


def _names_of_laws(samples: Samples) -> str:
    """Return the arguments that a message blames for a nonlinearity: the equation's, or else the cost."""
    if in_equation := [name for name in ("nonlinear_form", "enthalpy") if name in samples]:
        return " or ".join(in_equation)
    return "state_cost" if "state_cost" in samples else ""


def _rounded(summand: Summand) -> Summand:
    return replace(summand, term=summand.term.rounded())
