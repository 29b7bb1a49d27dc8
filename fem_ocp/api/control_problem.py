"""The entry point: a control problem in UFL."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from firedrake import dx
from petsc4py import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..common.collective import raised_everywhere
from ..common.options import check_types
from ..common.progress import Stopwatch
from ..data.defaults import LEFT_OUT
from ..data.devices import Sensor
from ..data.statement import Statement
from ..internals import WithGeometry
from ..jobs import fitting, optimising, simulating
from ..jobs.agreement import agreed
from ..jobs.field.choice import best_field, why_not_all_at_once
from ..jobs.field.workspace import Workspace
from ..jobs.guesses import Guess
from ..jobs.logger_faults import solved_without_faults
from ..jobs.run import Job, check_early
from ..jobs.settings import read_settings
from ..kernels.threads import without_oversubscription
from ..results.record import Record
from ..results.solution import Solution
from . import combinations


class ControlProblem:
    """Minimise ½‖y − g‖² + (γ/2)‖u‖² over Ω × (0, T), subject to c ∂y/∂t − ∇·(a∇y) = f + u and y(0) = y₀.

    Constants and Functions in the arguments may change between calls of `solve`.

    Parameters
    ----------
    V
        A space of continuous scalars or vectors, or a mixed one, whose components may also be discontinuous or "R".
        On a mixed space, each argument that stands for a field is a dict by the components' names or indices.
    target
        g: a number, Constant, Function or UFL expression; a sequence of ``steps + 1`` of them; or a callable of t
        that returns one. None drops the running term. Left out, it is None if the problem has another aim, and
        otherwise 0. Whatever else varies in time may be a sequence too.
    gamma
        γ > 0, the price of the control. With actuators in a linear problem it may be 0. A simulation or a fit needs
        none.
    final_time, steps
        T, and the number of equal steps. Results are reported at their ends, and amplitudes change there.
    times
        Increasing times from 0, in the place of those two.
    bcs
        A DirichletBC, a list of them (``[]`` for insulated), or a callable of t that returns either.
    diffusivity
        a, a scalar or a symmetric tensor, or a callable of t that returns one. Left out, it is 1; beside conduction in
        `nonlinear_form` it must be given.
    velocity
        w, a vector or a callable of t that returns one. It adds c w·∇y, stabilised where the cell Péclet number exceeds
        1. The name of a vector component stands for that component.
    support
        The cells that a component lives on, such as ``{"steel": dx(1)}``.
    source
        f, given as `target` is.
    initial_state
        y₀. It is interpolated into V, or if it has jumps projected so that it keeps its heat.
    scheme
        ``"adaptive"`` divides each step as finely as `tolerance` needs. It is the default, but a control field's is
        ``"backward-euler-full"``. The other fixed schemes are ``"backward-euler"`` and ``"crank-nicolson"``.
    tolerance
        The error in time that the adaptive scheme may leave, as a share of each component's range: 1e-3 by default.
    control_bounds
        (lower, upper): numbers, expressions in space, callables of t or None, which hold at every node and time.
    state_bounds
        The same for the state, with an optional third entry: the measure whose free nodes they hold at.
    control_measure, target_measure
        Where the control acts and is paid for, and where the targets count, such as ``dx(3)`` or ``r * ds(1)``.
        Left out, both are the whole domain.
    control_rate_weight, control_smoothing, control_sparsity
        Each is a β ≥ 0, by which J gains (β/2)‖∂u/∂t‖², (β/2)‖∇u‖² or β‖u‖₁. The last gives u exact zeros.
    terminal_target, terminal_weight
        Add (weight/2)‖y(T) − terminal_target‖².
    capacity
        c > 0.
    form
        A bilinear form, or a callable of t that returns one, that is added to the diffusion term: a reaction, a Robin
        condition, a contact. It may have data in it.
    nonlinear_form, state_cost
        Callables of y, or of y and t. They return a linear form that is added to the left-hand side, and a functional
        that is added to the running cost.
    enthalpy
        A callable of y that returns a form such as ``e(y) * v * dx``, in the place of `capacity`.
    load
        A linear form or a Cofunction, or a callable of t that returns one, that is added to the source term.
    actuators
        By name, each `Actuator` or its bare shape. Their amplitudes take the place of the control field.
    sensors
        By name, each `Sensor`.
    unknowns
        By name, each `Unknown` or its bare Constant or Function. They are fitted, and there is no control field.
    periodic
        Whether y(0) = y(T). Then `initial_state` is only a first guess.
    ensemble
        A ``firedrake.Ensemble`` whose members share the times and frequencies. V's mesh is on ``ensemble.comm``.
    """

    def __init__(
        self,
        V: WithGeometry,
        target: Any = LEFT_OUT,
        *,
        gamma: Any = None,
        final_time: Any = None,
        steps: int | None = None,
        bcs: Any,
        times: Any = None,
        diffusivity: Any = LEFT_OUT,
        velocity: Any = None,
        support: Any = None,
        source: Any = 0,
        initial_state: Any = 0,
        scheme: str | None = None,
        tolerance: Any = None,
        control_bounds: tuple[Any, Any] | None = None,
        state_bounds: tuple[Any, ...] | None = None,
        control_measure: Any = LEFT_OUT,
        target_measure: Any = dx,
        control_rate_weight: Any = None,
        control_smoothing: Any = None,
        control_sparsity: Any = None,
        terminal_target: Any = None,
        terminal_weight: Any = None,
        capacity: Any = 1,
        form: Any = None,
        nonlinear_form: Callable[..., Any] | None = None,
        state_cost: Callable[..., Any] | None = None,
        enthalpy: Callable[[Any], Any] | None = None,
        load: Any = None,
        actuators: Mapping[str, Any] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        unknowns: Mapping[str, Any] | None = None,
        periodic: bool = False,
        ensemble: Any = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "V")}
        watch = Stopwatch()
        with stop_annotating(), watch.phase("matrices"):
            statement = Statement(V, given)
            combinations.check(statement)
            self._job = Job(statement, None, watch)
            self._workspace: Workspace | None = None
            if statement.solves_for_field and not why_not_all_at_once(statement):
                self._workspace = Workspace(statement)
            check_early(self._job)

    def solve(
        self,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        initial_guess: Solution | None = None,
    ) -> Solution:
        """Solve the problem as its Constants and Functions are now, and rebuild only what has changed.

        Parameters
        ----------
        solver_parameters
            PETSc options, which are laid over the defaults.
        options_prefix
            The prefix under which the command line and ``PETSC_OPTIONS`` override them: ``""`` for none, and
            ``"fem_ocp_"`` by default.
        initial_guess
            A solution on the same space, to start from. It may have other times.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve does not converge.

        Warns
        -----
        AccuracyWarning
            If rounding leaves the answer fewer than five digits. With fewer than two, it raises.
        """
        check_types(solver_parameters, options_prefix)
        job = self._job
        combinations.check_for_solving(job.statement)
        with _working([job]):
            guess = None if initial_guess is None else Guess(initial_guess, job.statement)

            def solved(jobs: list[Job]) -> list[Record]:
                workspace = self._workspace if jobs[0] is job else None
                return [_solved(jobs[0], workspace, solver_parameters, options_prefix, guess)]

            return _solution(job, *solved_without_faults([job], solved))

    def simulate(self, control: Any = None, gradient: bool = False) -> Solution:
        """Run the equation under a given control, whose limits are not enforced, and find its J.

        Parameters
        ----------
        control
            With actuators, a mapping from each name to a number, N numbers or a callable of t. For a control field,
            whatever `source` takes. Or a solution, or None for no control. Unknowns have their present values, or
            that solution's estimates.
        gradient
            Whether the solution gets the derivatives of J by the amplitudes and the unknowns. They are exact for the
            sub-steps that were taken.
        """
        if not isinstance(gradient, bool):
            raise TypeError(f"gradient must be True or False, not {type(gradient).__name__}.")
        with _working([self._job]):
            return _solution(self._job, agreed(simulating.simulate(self._job, control, gradient)))


def fit(problems: Sequence[ControlProblem], solver_parameters: Mapping[str, Any] | None = None) -> list[Solution]:
    """Fit unknowns to several experiments at once, by minimising the sum of the problems' J.

    Parameters
    ----------
    problems
        Each has unknowns. Their meshes, times and sensors may differ. A name that several have is one unknown, which
        must be the same object with the same settings. Its prior counts once, in the first that has it.
    solver_parameters
        As for `ControlProblem.solve`.

    Returns
    -------
    list of Solution
        Each has its own objective, and all the estimates and statistics.
    """
    problems = list(problems) if isinstance(problems, Iterable) else []
    if not problems or not all(isinstance(each, ControlProblem) for each in problems):
        raise TypeError("problems must be a list of one or more ControlProblems.")
    jobs = [each._job for each in problems]  # noqa: SLF001  (this is its module)
    for job in jobs:
        if job.statement.unknowns:
            combinations.check_for_solving(job.statement)
    members = jobs[0].statement.members
    with _working(jobs):
        settings = read_settings(solver_parameters, None)
        with raised_everywhere(members.across):
            records = solved_without_faults(jobs, partial(fitting.fit, settings=settings))
        return [_solution(job, agreed(record)) for job, record in zip(jobs, records, strict=True)]


def _solved(job: Job, workspace: Workspace | None, parameters: Any, prefix: str | None, guess: Guess | None) -> Record:
    statement = job.statement
    if statement.has_control_field:
        return best_field(job, workspace, parameters, prefix, guess)
    settings = read_settings(parameters, prefix)
    with raised_everywhere(statement.members.across):
        if statement.unknowns:
            (record,) = fitting.fit([job], settings, guess)
        else:
            record = optimising.schedule(job, settings, guess)
    return agreed(record)


def _solution(job: Job, record: Record) -> Solution:
    if job.statement.has("enthalpy"):
        job.enthalpy_range.check(record.fields["state"])
    return Solution(record)


@contextmanager
def _working(jobs: list[Job]) -> Iterator[None]:
    """Frame one solve. The next starts with fresh stopwatches."""
    if annotate_tape():
        raise ValueError(
            "fem_ocp's solves are not taped, so firedrake.adjoint would take their results for constants and their "
            "derivatives for zero. Use simulate(gradient=True) for derivatives, or solve inside stop_annotating()."
        )
    # In parallel, PETSc frees the objects that Python has dropped only here.
    for job in jobs:
        PETSc.garbage_cleanup(job.statement.members.whole)
        PETSc.garbage_cleanup(job.statement.mesh.comm)
    try:
        with without_oversubscription():
            yield
    finally:
        for job in jobs:
            job.watch = Stopwatch()
