"""One solve's models: for any values of the variables, with Python's callables called again only where they must be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from firedrake import Constant
from mpi4py import MPI

from ...all_at_once.system.members import Members
from ...common.actuators import Actuators
from ...forms.derivatives import BLUR, WIDTH
from ...internals import watching
from ...stepping.equation import Equation
from ...stepping.functional import Functional
from ...stepping.model import Model, StateBounds
from ...stepping.reduced import Point
from ...stepping.sums import Neighbours, Summand
from ...stepping.terms import FormTerm, Given, Inputs
from ...stepping.variables import Variable, Variables
from ..data.samples import Samples
from ..data.time_data import TimeData
from ..statement import Statement
from . import limits, objective
from .equation import VARYING, EquationBuilder, algebraic_components, rows_of
from .initial_state import InitialState
from .library import Library, amplitude_symbol, control_symbol, unknown_symbol
from .readers import INCREMENT, Readers, least_size
from .sensors import SensorBuilder
from .unknowns import UnknownVector

#: The samples for this many values of the Constants are kept: a point's, and those of its first and second differences.
MOST_KEPT = 16
#: A Constant that passes through zero keeps this share of the largest size that it has had.
KEPT_SIZE = 1e-2


@dataclass(eq=False)
class Assembled:
    """All of a model that follows from the `samples` alone. `names` has each term's argument, by its address."""

    samples: Samples
    summands: list[Summand]
    names: dict[int, str]
    costs: dict[str, list[Summand]]
    sensors: SensorBuilder
    actuators: Actuators
    state_bounds: StateBounds | None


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
    forcing
        A further load in each step, as Cofunctions have their data.
    """

    def __init__(
        self,
        statement: Statement,
        unknowns: UnknownVector,
        library: Library | None,
        controls: Sequence[TimeData] = (),
        has_field: bool = False,
        forcing: np.ndarray | None = None,
    ) -> None:
        self.statement = statement
        self.unknowns = unknowns
        self.data = [*statement.data.values(), *controls]
        self._has_field = has_field
        self._alone = Members(MPI.COMM_SELF, statement.mesh.comm)
        self.readers = Readers(statement, self.data)
        self.samples = self.sample(self.data)
        self._has_algebraic = bool(algebraic_components(statement, self.samples))
        self._ends = self._sample_ends(self.data)
        self.scheme = statement.scheme(self.samples, with_last=True)
        self.library = library if library and library.serves(self.samples) else Library(statement, self.samples)
        self.rows = rows_of(self.library, self.samples)
        self.variables = Variables(statement.steps)
        #: By the symbol of each unknown Constant, its name and its entry of the vector.
        self._constants: dict[str, tuple[str, int]] = {}
        self.by_name = self._add_variables()
        self.present = np.zeros(self.variables.size)
        self.present[: len(unknowns.start)] = unknowns.present()
        self._expanded: dict[str, list[Summand]] = {}
        self._cancelled = 0.0
        #: By symbol, the largest size that a Constant has had, and the least that its differences need.
        self._largest_sizes: dict[str, float] = {}
        self._least_sizes: dict[str, float] = {}
        self._forcing = [] if forcing is None else [self._as_summand(forcing)]
        self._inputs = self.variables.inputs(self.present)
        self._kept = {self._key(self.present): self._assemble(self.samples, self._ends)}
        self._initial_state = InitialState(statement, self.library, self.rows["initial"], self.by_name)

    def expand_misfits(self) -> None:
        """Have a scalar problem without unknowns evaluate its misfits as polynomials, until `reported_parts`."""
        assembled = self.assembled(self.present)
        centre = self.pose(self.present).first_guess
        self._expanded, self._cancelled = objective.expanded_misfits(
            self.library, self.samples, assembled.costs, centre
        )

    def reported_parts(self, point: Point) -> dict[str, float]:
        """Return J's terms, with each misfit integrated as it is defined."""
        costs = self.assembled(point.x).costs
        inputs = point.model.equation.inputs
        exact = {name: Functional(self.library.discretisation, costs[name], inputs) for name in self._expanded}
        return point.parts | {name: float(each.values(point.states).sum()) for name, each in exact.items()}

    def sample(self, data: list[TimeData], at_ends: bool = False) -> Samples:
        """Return some arguments at all steps. Every member of an ensemble takes all of them."""
        with watching(self.readers.constants):
            return self.statement.sample(data, self._alone, at_ends=at_ends)

    def _sample_ends(self, data: list[TimeData]) -> Samples | None:
        if not self._has_algebraic:
            return None
        chosen = [each for each in data if each.name.startswith(VARYING) or each.is_setter]
        chosen = [each for each in chosen if not each.name.startswith("actuators") or each.name.endswith("shape")]
        return self.sample(chosen, at_ends=True)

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

    def _as_summand(self, forcing: np.ndarray) -> Summand:
        loads = Given([self.library.numbering.additive(each) for each in (forcing[0], *forcing)])
        is_step = np.arange(len(forcing) + 1) > 0
        return Summand(loads, -1.0 * is_step, rows=self.rows["free"])

    def _assemble(self, samples: Samples, ends: Samples | None) -> Assembled:
        library = self.library
        equation = EquationBuilder(library, samples, ends, self.rows, self._has_field)
        return Assembled(
            samples=samples,
            summands=equation.summands() + self._forcing,
            names=equation.names,
            costs=objective.costs(library, samples, self.scheme, self._has_field),
            sensors=SensorBuilder(library, samples, self.scheme),
            actuators=limits.actuators(library, samples),
            state_bounds=limits.state_bounds(library, samples, self.rows, self._inputs),
        )

    def _constant(self, symbol: str) -> Constant:
        return self.statement.unknowns[self._constants[symbol][0]].value

    def _key(self, x: np.ndarray) -> tuple[tuple[str, float], ...]:
        """Return the values of the Constants that Python reads."""
        read = [symbol for symbol in self._constants if self.readers.reads(self._constant(symbol))]
        return tuple((symbol, x[self._constants[symbol][1]]) for symbol in read)

    def _resampled(self, x: np.ndarray) -> tuple[Samples, Samples | None]:
        self.unknowns.assign(x)
        data = self.readers.of(self._constant(symbol) for symbol, _ in self._key(x))
        ends = self._sample_ends(data)
        samples = self.samples.overlaid(self.sample(data))
        return samples, self._ends and ends and self._ends.overlaid(ends)

    def assembled(self, x: np.ndarray) -> Assembled:
        """Return the assembled terms for some values of the variables, which the unknowns then have."""
        self.unknowns.assign(x)
        key = self._key(x)
        found = self._kept.pop(key, None) or self._assemble(*self._resampled(x))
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
        inputs = self.variables.inputs(x)
        shape = self.statement.steps + 1, components
        inputs |= {name: np.broadcast_to(each, shape) for name, each in smoothing.items()}
        return self._model(x, inputs, blur=smoothing[BLUR], is_rounded=widths is not None)

    def _verify(self, samples: Samples) -> None:
        for each in self.data:
            if each.name.startswith(("capacity", "diffusivity", "target_measure")):
                for sample in samples.distinct(each.name):
                    if sample.variables:
                        each.verify(sample, each.name)

    def _model(self, x: np.ndarray, inputs: Inputs, blur: np.ndarray, is_rounded: bool) -> Model:
        """Return the model whose data are those for x. Its forms read the `inputs`, which a neighbour's are too."""
        assembled = self.assembled(x)
        discretisation, rows = self.library.discretisation, self.rows
        fields = x[self.unknowns.numbers : len(self.unknowns.start)]
        initial = self._initial_state.values(assembled.samples, fields)
        initial_slopes = self._initial_state.slopes(assembled.samples)

        @cache
        def neighbours(symbol: str) -> Neighbours[Model] | None:
            if symbol not in self._constants or not self.readers.reads(self._constant(symbol)):
                return None
            return self._neighbours(x, symbol, partial(self._model, inputs=inputs, blur=blur, is_rounded=is_rounded))

        def total(kind: Any, summands: list[Summand], select: Any) -> Any:
            """Return a sum of this `kind`. Given a neighbouring model, `select` returns its counterpart there."""

            def near(symbol: str) -> Any:
                both = neighbours(symbol)
                return both and Neighbours(select(both.lower), select(both.higher), both.distance)

            return kind(discretisation, map(_rounded, summands) if is_rounded else summands, inputs, near)

        is_initial = (np.arange(self.statement.steps + 1) == 0) & (not self.statement.is_periodic)
        summands = [*assembled.summands, Summand(initial, -1.0 * is_initial, rows=rows["initial"])]
        series = assembled.sensors.series
        cost_summands = [each for some in assembled.costs.values() for each in some]
        return Model(
            discretisation=discretisation,
            times=assembled.samples.times,
            equation=total(Equation, summands, lambda model: model.equation),
            is_periodic=self.statement.is_periodic,
            given_at_start=rows["given at the start"],
            given_later=rows["given"],
            first_guess=self.library.numbering.consistent(initial.at(0, x, inputs)),
            initial_slopes=initial_slopes,
            costs={
                name: total(Functional, some, lambda model, name=name: model.costs[name])
                for name, some in (assembled.costs | self._expanded).items()
            },
            series=[total(Functional, [each], lambda model, k=k: model.series[k]) for k, each in enumerate(series)],
            misfits=assembled.sensors.misfits,
            reading_bounds=assembled.sensors.bounds,
            state_bounds=assembled.state_bounds,
            actuators=assembled.actuators,
            blur=blur,
            laws=_names_of_laws(assembled.samples),
            has_kinks=any(each.term.is_piecewise for each in (*summands, *series, *cost_summands)),
            neighbours=neighbours,
            cancelled=self._cancelled,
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
                return self._resampled(_with_entry(self.present, entry, value))[0]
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


def _with_entry(x: np.ndarray, entry: int, value: float) -> np.ndarray:
    """Return a copy of x in which one entry has another value."""
    return np.where(np.arange(len(x)) == entry, value, x)


def _names_of_laws(samples: Samples) -> str:
    """Return the arguments that a message blames for a nonlinearity: the equation's, or else the cost."""
    if in_equation := [name for name in ("nonlinear_form", "enthalpy") if name in samples]:
        return " or ".join(in_equation)
    return "state_cost" if "state_cost" in samples else ""


def _rounded(summand: Summand) -> Summand:
    return replace(summand, term=summand.term.rounded()) if isinstance(summand.term, FormTerm) else summand
