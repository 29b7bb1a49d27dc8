"""One problem during one solve on the stepper."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import SpatialCoordinate

from ..common.collective import raised_everywhere
from ..common.errors import ConvergenceError
from ..common.memory import TooLarge, available_bytes
from ..common.progress import Stopwatch
from ..data.device_data import sensor_key
from ..data.snapshots import Snapshot
from ..data.statement import Statement
from ..data.time_data import TimeData
from ..forms.components import Component
from ..kernels.compiled import compile_products_meanwhile
from ..model import checks
from ..model.library import Library
from ..model.posing import Posing
from ..model.prior import prior_of_variables
from ..model.unknowns import UnknownVector
from ..model.wind import refuse_unstable_wind
from ..optimisers.metric import Field
from ..reduction.limits import Violation
from ..reduction.staged import StagedProblem
from ..results.solution import Solution
from ..stepping.layout import Layout
from ..stepping.reduced import Point, ReducedProblem
from ..stepping.solver import FEWEST_KEPT, MOST_KEPT, Solvers
from ..stepping.sweeps import Sweep
from ..time.steps import SubSteps
from .enthalpy_range import EnthalpyRange
from .guesses import estimates_for
from .settings import Settings

#: Bytes for each step: for each node, and whatever the mesh.
NODE_BYTES, STEP_BYTES = 8, 500
#: By job, the arrays of the states' size that it holds at once, and the fewest nodes in a step if it is adaptive.
TRAJECTORIES = {"simulation": (1, 1), "gradient": (2, 4), "fit": (4, 4), "schedule": (6, 2), "control": (10, 1)}
#: Bytes for each step and pair of a stage's entries, in a schedule's quadratic program.
PROGRAM_BYTES = 500
#: Below this, asking the system costs more than it is worth.
SURELY_FITS = 5e7
#: The errors of many nodes add up, so each is solved to this share of the tolerance in time, or better.
NEWTON_SHARE = 1e-4


@dataclass(eq=False)
class Job:
    """A problem's `statement`, the `library` that its last solve has left, and the time spent on the next."""

    statement: Statement
    library: Library | None
    watch: Stopwatch
    #: The two grids of its last simulation with a gradient. The next tries them first, so that J is smooth.
    sub_steps: tuple[SubSteps, SubSteps] | None = None

    @cached_property
    def enthalpy_range(self) -> EnthalpyRange:
        """The check of its enthalpy at the states that are found."""
        return EnthalpyRange(self.statement)


def require_memory(statement: Statement, job: str, stage: int = 0, tangents: int = 0) -> None:
    """Refuse a job's trajectories and further `tangents`, and a program whose stages have this size, if too large."""
    comm = statement.mesh.comm
    arrays, nodes = TRAJECTORIES[job]
    copies = (arrays + tangents) * (nodes if statement.scheme.is_adaptive else 1)
    trajectories = NODE_BYTES * statement.V.dim() * copies + STEP_BYTES * comm.size
    program = PROGRAM_BYTES * stage**2
    needed = statement.steps * (trajectories + program)
    if needed > SURELY_FITS and needed > (available := available_bytes(comm)):
        if program > trajectories:
            cause, remedy = "actuators and steps make a quadratic program that needs", "or fewer actuators"
        else:
            cause, remedy = "steps on this mesh need", "a coarser mesh or more machines"
        raise TooLarge(
            f"These {cause} {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is available. "
            f"Use fewer steps, {remedy}."
        )


def check_early(job: Job) -> None:
    """Show what is wrong with the size, the coefficients, the sensors' places and the unknowns before any solve."""
    statement = job.statement
    require_memory(statement, "simulation")
    if statement.solves_for_field:
        compile_products_meanwhile()
    samples = statement.sample_coefficients()
    statement.locator.vectors(samples)
    UnknownVector(statement)
    if statement.solves_for_field:
        job.library = Library(statement, samples)
        with raised_everywhere(statement.members.across):
            checks.check_coefficients(job.library, samples)


@contextmanager
def starting_values(statement: Statement, counted_elsewhere: Collection[str] = ()) -> Iterator[UnknownVector]:
    """Give the unknowns' vector. After the block, they are as they were."""
    unknowns = UnknownVector(statement, counted_elsewhere)
    with unknowns.restored():
        yield unknowns


def start_from(unknowns: UnknownVector, guess: object, is_clipped: bool) -> None:
    """Give the unknowns any solution's estimates, and perhaps put them within their bounds."""
    start = unknowns.start
    if isinstance(guess, Solution) and guess.estimates and unknowns.unknowns:
        start = unknowns.vector(estimates_for(guess, unknowns.unknowns))
    unknowns.assign(np.clip(start, unknowns.prior.lower, unknowns.prior.upper) if is_clipped else start)


class Run:
    """A job's models and its reduced problem during one solve. The optional arguments are those of `Posing`.

    Attributes
    ----------
    fields
        The metrics of the variables that are fields.
    """

    def __init__(
        self,
        job: Job,
        unknowns: UnknownVector,
        settings: Settings,
        controls: Sequence[TimeData] = (),
        has_field: bool = False,
        shares_steps: bool = False,
    ) -> None:
        self.statement = job.statement
        self.watch = job.watch
        self.unknowns = unknowns
        self.has_field = has_field
        self.is_adaptive = job.statement.scheme.is_adaptive
        with self.watch.phase("data"):
            self.posing = Posing(job.statement, unknowns, job.library, controls, has_field, shares_steps)
            self.library = job.library = self.posing.library
            checks.check_variables(self.posing)
            prior, fields = prior_of_variables(self.posing)
        self.fields: list[Field] = fields
        solvers = self._solvers(settings)
        tolerance = min(settings.tolerance, NEWTON_SHARE * job.statement.tolerance())
        self.reduced = ReducedProblem(self.posing.pose, self.posing.variables, prior, solvers, tolerance)
        self.library.bases.forget_snapshots()

    def _solvers(self, settings: Settings) -> Solvers:
        rows, kept, pattern = self.posing.rows, self.library.kept, self.library.discretisation.pattern
        at_start, later = self.posing.floating
        kind = id(rows), settings.step_options, [[each.label for each in some] for some in self.posing.floating]
        if kept.get("solvers' kind", (None,))[0] != kind:
            kept["solvers' kind"] = kind, rows
            kept["solvers"] = Solvers(
                Layout(pattern, rows.given_at_start, settings.step_options, at_start),
                Layout(pattern, rows.given, settings.step_options, later, bool(self.posing.multipliers)),
            )
        solvers: Solvers = kept["solvers"]
        solvers.most = MOST_KEPT if settings.sweeps_again or self.statement.is_periodic else FEWEST_KEPT
        return solvers

    @contextmanager
    def blaming(self, x: np.ndarray, subject: str) -> Iterator[None]:
        """Check the model for x. If the block then finds no state, name the argument at fault."""
        model = self.posing.pose(x)
        checks.check_model(self.posing, model)
        refuse_unstable_wind(self.posing, x)
        try:
            yield
        except ConvergenceError as error:
            checks.blame_data(self.posing, model, x)
            raise ConvergenceError(f"The solve with {subject} did not converge. {error}") from None

    def require_finite(self, x: np.ndarray, parts: dict[str, float]) -> None:
        """Raise unless J's parts are, for the variables' first values."""
        if names := " and ".join(name for name, value in parts.items() if not np.isfinite(value)):
            checks.blame_data(self.posing, self.posing.pose(x), x)
            raise ValueError(
                f"J's part {names!r} is NaN or infinite at the states that the first control leads to; extend its law."
            )

    def swept(self, point: Point) -> Sweep:
        """Return what is reported of a point."""
        grid, trajectory = point.model.grid, point.trajectory
        states = point.states if len(grid.reported) == grid.size else point.states[grid.reported]
        rounding = np.zeros(len(self.statement.components))
        return Sweep(grid, states, point.series, point.integrals, trajectory.corrections, rounding, trajectory)

    def staged(self, with_constants: bool, is_warm: bool = False) -> StagedProblem:
        """Return the problem of the best amplitudes, and perhaps of the best Constants beside them."""
        prior = self.reduced.prior
        free = [each for each in self.reduced.variables.constants if prior.lower[each.place] < prior.upper[each.place]]
        constants = free if with_constants else []
        return StagedProblem(self.reduced, constants, self.library.bases, self.describe, self._require_room, is_warm)

    def _require_room(self, stage: int) -> None:
        if stage > self.library.kept.get("largest stage", 0):
            require_memory(self.statement, "schedule", stage)
            self.library.kept["largest stage"] = stage

    def describe(self, violation: Violation) -> tuple[str, str]:
        """Return the argument that a violation breaks, and a sentence that says where and by how much."""
        amount, time = f"{violation.amount:.3g}", f"t = {violation.time:.4g}"
        if violation.sensor is not None:
            name = list(self.statement.sensors)[violation.sensor]
            key = sensor_key(name, "terminal_bounds" if violation.is_terminal else "bounds")
            return key, f"The reading of {name!r} stays {amount} beyond them at {time}."
        component, place = self._place_of(violation.number)
        key = component.key("state_bounds")
        where = f" and x = ({', '.join(f'{each:.4g}' for each in place)})" if place else ""
        return key, f"The state stays {amount} beyond {key} at {time}{where}."

    @cached_property
    def _owned_numbers(self) -> np.ndarray:
        numbering = self.library.numbering
        return np.where(numbering.is_owned, numbering.numbers, -1)

    def _place_of(self, number: int | None) -> tuple[Component, list[float]]:
        """Return the component and the coordinates of the unknown with a global number."""
        numbering = self.library.numbering
        for component in self.statement.components:
            entries = numbering.components[component.index]
            nodes = np.flatnonzero(self._owned_numbers[entries] == number)
            if numbering.sum(len(nodes)):
                break
        axes = () if component.is_lumped else SpatialCoordinate(self.statement.mesh)
        places = (self.library.nodal(component.entries[0].space, Snapshot(x)) for x in axes)
        return component, [numbering.sum(each[nodes // component.size].sum()) for each in places]
