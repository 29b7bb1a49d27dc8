"""One solve's models: for any values of the variables, with Python's callables called again only where they must be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction, assemble, interpolate
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from ...common.actuators import Actuators
from ...common.priors import Prior
from ...forms.assemblers import whole_matrix
from ...forms.derivatives import BLUR, WIDTH
from ...forms.spaces import plain_space
from ...internals import watching
from ...optimisers.metric import Field
from ...stepping.equation import Equation
from ...stepping.functional import Functional
from ...stepping.model import Model, StateBounds
from ...stepping.reduced import Point
from ...stepping.sums import Neighbours, Summand
from ...stepping.terms import FormTerm, Given, Inputs
from ...stepping.variables import Variable, Variables
from ...system.layout import Members
from ..assembly.evaluators import frozen
from ..data.measures import integral
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..data.time_data import TimeData
from ..statement import Statement
from . import objective
from .equation import VARYING, EquationBuilder, algebraic_components, rows_of
from .library import Library, amplitude_symbol, control_symbol, unknown_symbol
from .readers import INCREMENT, Readers, least_size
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
    sensors: objective.SensorBuilder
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
        self._sizes: dict[str, float] = {}
        self._forcing = [] if forcing is None else [self._as_summand(forcing)]
        self._inputs = self.variables.inputs(self.present)
        self._kept = {self._key(self.present): self._assemble(self.samples, self._ends)}
        self._initial_slopes: dict[str, sparse.csr_array] = {}

    def expand_misfits(self) -> None:
        """Have a scalar problem without unknowns evaluate its misfits as polynomials, until `reported_parts`."""
        assembled = self.assembled(self.present)
        centre = self.pose(self.present).first_guess
        self._expanded, self._cancelled = objective.expanded_misfits(
            self.library, self.samples, assembled.costs, centre
        )

    def reported_parts(self, point: Point) -> dict[str, float]:
        """Return J's terms, with each misfit integrated as it is defined."""
        costs, discretisation = self.assembled(point.x).costs, self.library.discretisation
        exact = {name: Functional(discretisation, costs[name], point.model.equation.inputs) for name in self._expanded}
        return point.parts | {name: float(each.values(point.states).sum()) for name, each in exact.items()}

    def sample(self, data: list[TimeData], at_ends: bool = False) -> Samples:
        """Return some arguments at all steps. Every member of an ensemble takes all of them."""
        with watching(self.readers.constants):
            return self.statement.sample(data, self._alone, at_ends=at_ends)

    def _sample_ends(self, data: list[TimeData]) -> Samples | None:
        if not self._has_algebraic:
            return None
        chosen = [each for each in data if each.name.startswith(VARYING) or each.is_setter]
        return self.sample(
            [each for each in chosen if not each.name.startswith("actuators") or each.name.endswith("shape")], True
        )

    def _add_variables(self) -> dict[str, Variable]:
        """Return the unknowns' by name."""
        statement, fields, found = self.statement, self.library.discretisation.fields, {}
        for name in self.unknowns.unknowns:
            symbol = unknown_symbol(list(statement.unknowns).index(name))
            found[name] = self.variables.add(symbol, False, fields.get(symbol))
            if symbol not in fields:
                self._constants[symbol] = name, found[name].place.start
        for number in range(len(statement.actuators)):
            self.variables.add(amplitude_symbol(number), True)
        for each in statement.controlled if self._has_field else ():
            self.variables.add(control_symbol(each), True, fields[control_symbol(each)])
        return found

    def _as_summand(self, forcing: np.ndarray) -> Summand:
        loads = Given([self.library.numbering.additive(each) for each in (forcing[0], *forcing)])
        return Summand(loads, -1.0 * (np.arange(len(forcing) + 1) > 0), rows=self.rows["free"])

    def _assemble(self, samples: Samples, ends: Samples | None) -> Assembled:
        library = self.library
        equation = EquationBuilder(library, samples, ends, self.rows, self._has_field)
        return Assembled(
            samples,
            equation.summands() + self._forcing,
            equation.names,
            objective.costs(library, samples, self.scheme, self._has_field),
            objective.SensorBuilder(library, samples, self.scheme),
            objective.actuators(library, samples),
            objective.state_bounds(library, samples, self.rows, self._inputs),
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
        return self.samples.overlaid(self.sample(data)), self._ends and ends and self._ends.overlaid(ends)

    def assembled(self, x: np.ndarray) -> Assembled:
        """Return it for some values of the variables, which the unknowns then have."""
        self.unknowns.assign(x)
        key = self._key(x)
        found = self._kept.pop(key, None) or self._assemble(*self._resampled(x))
        self._kept = dict([*self._kept.items()][1 - MOST_KEPT :]) | {key: found}
        return found

    def pose(self, x: np.ndarray, widths: np.ndarray | None = None) -> Model:
        """Return the model. It raises if a coefficient has the wrong sign."""
        assembled = self.assembled(x)
        if not np.array_equal(x[: len(self.unknowns.start)], self.present[: len(self.unknowns.start)]):
            self._verify(assembled.samples)
        for symbol, (_, entry) in self._constants.items():
            self._sizes[symbol + " largest"] = max(self._sizes.get(symbol + " largest", 0), abs(x[entry]))
        components = len(self.statement.components)
        smoothing = {BLUR: np.zeros(components), WIDTH: np.zeros(components) if widths is None else widths}
        inputs = self.variables.inputs(x)
        inputs |= {
            name: np.broadcast_to(each, (self.statement.steps + 1, components)) for name, each in smoothing.items()
        }
        return self._model(x, inputs, smoothing[BLUR], widths is not None)

    def _verify(self, samples: Samples) -> None:
        for each in self.data:
            if each.name.startswith(("capacity", "diffusivity", "target_measure")):
                for sample in samples.distinct(each.name):
                    if sample.variables:
                        each.verify(sample, each.name)

    def _model(self, x: np.ndarray, inputs: Inputs, blur: np.ndarray, is_rounded: bool) -> Model:
        """Return the model whose data are those for x. Its forms read the `inputs`, which a neighbour's are too."""
        assembled, discretisation, rows = self.assembled(x), self.library.discretisation, self.rows
        initial = self._initial_values(assembled.samples, x)
        slopes = self._slopes_of_initial_state(assembled.samples)

        @cache
        def neighbours(symbol: str) -> Neighbours[Model] | None:
            if symbol not in self._constants or not self.readers.reads(self._constant(symbol)):
                return None
            return self._neighbours(x, symbol, partial(self._model, inputs=inputs, blur=blur, is_rounded=is_rounded))

        def total(kind: Any, summands: list[Summand], select: Any) -> Any:
            def near(symbol: str) -> Any:
                both = neighbours(symbol)
                return both and Neighbours(select(both.lower), select(both.higher), both.distance)

            return kind(discretisation, map(_rounded, summands) if is_rounded else summands, inputs, near)

        at_start = -1.0 * (np.arange(self.statement.steps + 1) == 0) * (not self.statement.is_periodic)
        summands = [*assembled.summands, Summand(initial, at_start, rows=rows["initial"])]
        series = assembled.sensors.series
        terms = [each.term for each in (*summands, *series, *sum(assembled.costs.values(), []))]
        laws = [name for name in ("nonlinear_form", "enthalpy") if name in assembled.samples]
        return Model(
            discretisation,
            assembled.samples.times,
            total(Equation, summands, lambda model: model.equation),
            self.statement.is_periodic,
            rows["given at the start"],
            rows["given"],
            self.library.numbering.consistent(initial.at(0, x, inputs)),
            slopes,
            {
                name: total(Functional, some, lambda model, name=name: model.costs[name])
                for name, some in (assembled.costs | self._expanded).items()
            },
            [total(Functional, [each], lambda model, k=k: model.series[k]) for k, each in enumerate(series)],
            assembled.sensors.misfits,
            assembled.sensors.bounds,
            assembled.state_bounds,
            assembled.actuators,
            blur,
            " or ".join(laws) or "state_cost" * ("state_cost" in assembled.samples),
            any(each.is_piecewise for each in terms),
            neighbours,
            self._cancelled,
        )

    def _neighbours(self, x: np.ndarray, symbol: str, model_at: Any) -> Neighbours[Model]:
        """Where the arguments refuse one side, the difference is one-sided."""
        entry = self._constants[symbol][1]
        size = max(abs(x[entry]), KEPT_SIZE * self._sizes[symbol + " largest"], self.least_size(symbol))
        sides = []
        for value in x[entry] + INCREMENT * (size or 1.0) * np.array([-1, 1]):
            try:
                sides.append((value, model_at(np.where(np.arange(len(x)) == entry, value, x))))
            except (ValueError, ArithmeticError):
                if sides and sides[0][0] == x[entry]:
                    raise
                sides.append((x[entry], model_at(x)))
        return Neighbours(sides[0][1], sides[1][1], sides[1][0] - sides[0][0])

    def least_size(self, symbol: str) -> float:
        """Return the size that the differences by a Constant need. It raises if there are none."""
        if symbol not in self._sizes:
            name, entry = self._constants[symbol]
            constant = self._constant(symbol)
            names = [each.name for each in self.readers.of([constant])]

            def sample(value: float) -> Samples | None:
                try:
                    return self._resampled(np.where(np.arange(len(self.present)) == entry, value, self.present))[0]
                except (ValueError, ArithmeticError):
                    return None

            is_plain = constant in self.readers.stretch_time or not names
            arguments = (
                f"unknowns[{name!r}]",
                self.present[entry],
                self.samples,
                names,
                sample,
                self.statement.mesh.comm,
            )
            self._sizes[symbol] = 0.0 if is_plain else least_size(*arguments)
        return self._sizes[symbol]

    def _initial_samples(self, samples: Samples) -> dict[Any, Snapshot]:
        keys = {each: each.key("initial_state") for each in self.statement.components}
        return {each: samples.first(key) for each, key in keys.items() if key in samples}

    def _initial_values(self, samples: Samples, x: np.ndarray) -> Given:
        library, given = self.library, self._initial_samples(samples)

        def make(origin: Any) -> Given:
            stored = np.zeros(len(library.numbering.stored))
            for each, sample in given.items():
                stored[each.stored] = library.nodal(each.space, sample.with_values())
                if not library.numbering.all(np.isfinite(stored).all()):
                    raise ValueError(
                        f"{each.key('initial_state')} is NaN or infinite somewhere; give finite values on the whole mesh."
                    )
            return Given([library.numbering.additive(stored)], origin)

        fields = x[self.unknowns.numbers : len(self.unknowns.start)]
        reads_fields = any(each.variables for each in given.values())
        return library.cached(("initial", fields.tobytes() * reads_fields), make, list(given.values()))  # type: ignore[no-any-return]

    def _slopes_of_initial_state(self, samples: Samples) -> dict[str, sparse.csr_array]:
        found = {}
        for name, variable in self.by_name.items():
            function = self.statement.unknowns[name].value
            readers = {
                each: sample
                for each, sample in self._initial_samples(samples).items()
                if any(function is other for other in sample.variables)
            }
            if readers and not self.statement.is_periodic:
                is_bare = all(sample.source is function for sample in readers.values())
                if not is_bare or variable.symbol not in self._initial_slopes:
                    self._initial_slopes[variable.symbol] = sum(
                        self._interpolation(*pair, function) for pair in readers.items()
                    )
                found[variable.symbol] = self._initial_slopes[variable.symbol]
        return found

    def _interpolation(self, component: Any, sample: Snapshot, function: Function) -> sparse.csr_array:
        """Return the derivative of a component's initial values, from a Function's whole vector to an additive one."""
        numbering, space = self.library.numbering, plain_space(function.function_space())
        slope = expand_derivatives(ufl.derivative(frozen(sample), function, TrialFunction(space)))
        if component.is_lumped:
            raise ValueError(
                f'{component.key("initial_state")} is an unknown Function, for an "R" component; give a Constant.'
            )
        if sample.source is function and space == component.space:
            first = sum(numbering.comm.allgather(space.dof_dset.size)[: numbering.comm.rank])
            mine = sparse.eye_array(space.dof_dset.size, space.dim(), k=first).tocoo()
        else:
            matrix = assemble(interpolate(slope, component.space), mat_type="aij").petscmat
            mine = sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], space.dim())).tocoo()
        rows = numbering.components[component.index].start + mine.row
        values = mine.data * self.rows["initial"][rows]
        return sparse.csr_array((values, (rows, mine.col)), (numbering.size, space.dim()))

    def prior(self) -> tuple[Prior, list[Field]]:
        """Return that of all variables, and the fields' metrics."""
        given, extra = self.unknowns.prior, self.variables.size - len(self.unknowns.start)
        matrix = sparse.csr_array(sparse.block_diag([given.matrix, sparse.csr_array((extra, extra))]))
        lower, upper = (
            np.append(side, np.full(extra, sign * np.inf)) for side, sign in ((given.lower, -1), (given.upper, 1))
        )
        fields = list(self.unknowns.fields)
        controls = [each for each in self.variables if each.is_by_step and each.numbering]
        for variable, component in zip(controls, self.statement.controlled, strict=False):
            lower[variable.place], upper[variable.place], metric = self._control_limits(variable, component)
            fields.append(Field(variable.place, sparse.diags_array(metric, format="csr"), False))
        return Prior(np.pad(given.mean, (0, extra)), matrix, np.pad(given.price, (0, extra)), lower, upper), fields

    def _control_limits(self, variable: Variable, component: Any) -> tuple[np.ndarray, ...]:
        """Return a control field's bounds, which hold it at zero where J leaves it out, and its mass's diagonal."""
        assert variable.numbering is not None
        space, numbering, steps = component.space, variable.numbering, self.statement.steps
        measure = frozen(self.samples.first(component.key("control_measure")))
        mass = whole_matrix(space, integral(TrialFunction(space) * TestFunction(space), measure)).diagonal()
        acts = mass > 1e-22 * mass.max()
        bounds = np.full((2, steps, len(mass)), [[[-np.inf]], [[np.inf]]])
        if component in self.statement.by_components("control_bounds"):
            is_mine = acts[numbering.numbers[numbering.owned]]
            for side, values in zip(
                bounds,
                objective.nodal_bounds(
                    self.library, self.samples, "control_bounds", component, np.flatnonzero(is_mine)
                ),
                strict=True,
            ):
                side[:, acts] = np.hstack(numbering.comm.allgather(values))
        bounds[:, self.scheme.paid_steps :] = np.clip(0, *bounds[:, self.scheme.paid_steps :])
        bounds[:, :, ~acts] = 0
        return *bounds.reshape(2, -1), np.outer(np.diff(self.samples.times), np.where(acts, mass, 1)).ravel()


def _rounded(summand: Summand) -> Summand:
    return replace(summand, term=summand.term.rounded()) if isinstance(summand.term, FormTerm) else summand
