"""The entry point: a control problem in UFL."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..common.collective import raised_everywhere
from ..common.errors import blaming_close_times
from ..common.progress import Stopwatch
from ..internals import WithGeometry
from ..kernels.threads import without_oversubscription
from ..results.record import Geometry, Record, Report
from ..results.series import TimeSeries
from ..results.signals import Signals
from ..results.solution import Solution
from ..solvers.krylov import KrylovSolver
from ..solvers.options import check_types
from .assembly.loads import Loads
from .assembly.matrices import SpatialMatrices
from .assembly.recovery import end_solves, recover
from .controls import Control, ControlField, Plantwise, Schedule, Uncontrolled
from .data.devices import Sensor
from .data.samples import Samples
from .data.time_data import TimeData
from .fitting import Fit
from .guesses import Guess, estimates_for
from .simulation import GivenField, GivenSchedule, given_control
from .statement import DEFAULT_MEASURE, DEFAULT_SCHEME, Statement
from .terms.bounds import require_ordered
from .terms.priors import Priors
from .terms.sensors import Sensors
from .workspace import Workspace


class ControlProblem:
    """Minimise ½‖y − g‖² + (γ/2)‖u‖² over Ω × (0, T), subject to c ∂y/∂t − ∇·(a∇y) = f + u and y(0) = y₀.

    Constants and Functions in the arguments may change between calls of `solve`.

    Parameters
    ----------
    V
        A space of scalar continuous elements.
    target
        g: a number, Constant, Function or UFL expression; a sequence of ``steps + 1`` of them; or a callable of t
        that returns one. None drops the running term. Whatever else varies in time may be a sequence too.
    gamma
        γ > 0, the price of the control. With actuators in a linear problem it may be 0, and with unknowns left out.
    final_time, steps
        T, and the number of equal time steps.
    times
        Increasing times from 0, in the place of those two.
    bcs
        A DirichletBC, a list of them (``[]`` for insulated), or a callable of t that returns either.
    diffusivity
        a, a scalar or a symmetric tensor, or a callable of t that returns one.
    source
        f, given as `target` is.
    initial_state
        y₀, which is interpolated into V.
    scheme
        ``"backward-euler"`` (the default), ``"backward-euler-full"`` (that with actuators) or ``"crank-nicolson"``.
    control_bounds
        (lower, upper): numbers, expressions in space, callables of t or None, which hold at every node and time.
    state_bounds
        The same for the state, with an optional third entry: the measure whose free nodes they hold at.
    control_measure, target_measure
        Where the control acts and is paid for, and where the targets count, such as ``dx(3)`` or ``r * ds(1)``.
    terminal_target, terminal_weight
        Add (weight/2)‖y(T) − terminal_target‖².
    capacity
        c > 0.
    form
        A bilinear form, or a callable of t that returns one, that is added to the diffusion term: reaction, Robin,
        convection. It may have data in it.
    nonlinear_form, state_cost
        Callables of y and t. They return a linear form that is added to the left-hand side, and a functional that is
        added to the running cost.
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
    ensemble
        A ``firedrake.Ensemble`` whose members share the times and frequencies. V's mesh is on ``ensemble.comm``.
    """

    def __init__(
        self,
        V: WithGeometry,
        target: Any = 0,
        *,
        gamma: Any = None,
        final_time: Any = None,
        steps: int | None = None,
        bcs: Any,
        times: Any = None,
        diffusivity: Any = 1,
        source: Any = 0,
        initial_state: Any = 0,
        scheme: str = DEFAULT_SCHEME,
        control_bounds: tuple[Any, Any] | None = None,
        state_bounds: tuple[Any, ...] | None = None,
        control_measure: Any = DEFAULT_MEASURE,
        target_measure: Any = DEFAULT_MEASURE,
        terminal_target: Any = None,
        terminal_weight: Any = None,
        capacity: Any = 1,
        form: Any = None,
        nonlinear_form: Callable[[Any, Any], Any] | None = None,
        state_cost: Callable[[Any, Any], Any] | None = None,
        enthalpy: Callable[[Any], Any] | None = None,
        load: Any = None,
        actuators: Mapping[str, Any] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        unknowns: Mapping[str, Any] | None = None,
        ensemble: Any = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "V")}
        self._watch = Stopwatch()
        with stop_annotating(), self._watch.phase("matrices"):
            statement = self._statement = Statement(V, given)
            work = self._workspace = Workspace(statement)
            work.footprint().require()
            # Whatever is wrong with the coefficients shows now, and not in the first solve.
            samples = statement.sample_coefficients()
            matrices = work.matrices(samples)
            require_ordered(samples, matrices, work.load_kernels)
            work.probes(matrices, samples)
            if statement.unknowns:
                Priors(statement.unknowns, statement.V)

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
            A solution on the same space and number of steps, to start from.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve does not converge.

        Warns
        -----
        UserWarning
            If rounding leaves the answer fewer than five digits.
        """
        check_types(solver_parameters, options_prefix)
        statement = self._statement
        kind = Schedule if statement.actuators else Uncontrolled if statement.unknowns else ControlField
        with self._unknowns_from(initial_guess) as priors:
            return self._run(self._workspace, kind, [], priors, solver_parameters, options_prefix, initial_guess)

    @contextmanager
    def _unknowns_from(self, solution: Any) -> Iterator[Priors | None]:
        """Within the block, the unknowns start with any solution's estimates. After it, they are as they were."""
        if not (unknowns := self._statement.unknowns):
            yield None
            return
        with stop_annotating():
            priors = Priors(unknowns, self._statement.V)
        with priors.restored():
            if isinstance(solution, Solution) and solution.estimates:
                priors.assign(priors.vector(estimates_for(solution, unknowns)))
            yield priors

    def simulate(self, control: Any = None) -> Solution:
        """Run the equation under a given control, whose limits are not enforced, and find its J.

        Parameters
        ----------
        control
            With actuators, a mapping from each name to a number, N numbers or a callable of t. For a control field,
            whatever `source` takes. Or a solution, or None for no control. Unknowns have their present values, or
            that solution's estimates.
        """
        with stop_annotating(), raised_everywhere(self._statement.members.across):
            given = given_control(self._statement, control)
        kind = GivenSchedule if self._statement.actuators else Uncontrolled if self._statement.unknowns else GivenField
        with self._unknowns_from(control) as priors:
            return self._run(self._simulation, kind, given, priors)

    @cached_property
    def _simulation(self) -> Workspace:
        return Workspace(self._statement, simulates=True)

    def _run(
        self,
        work: Workspace,
        kind: type[Control],
        given: list[TimeData],
        priors: Priors | None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        initial_guess: Solution | None = None,
    ) -> Solution:
        statement = self._statement
        # In parallel, PETSc frees the objects that Python has dropped only here.
        for comm in (statement.members.whole, statement.V.mesh().comm):
            PETSc.garbage_cleanup(comm)
        watch, self._watch = self._watch, Stopwatch()
        with stop_annotating(), without_oversubscription():
            guess = None if initial_guess is None else Guess(initial_guess, statement)
            with watch.phase("data"):
                samples = statement.sample(data=[*statement.data.values(), *given])
            with watch.phase("matrices"):
                matrices, sensors = work.in_space(samples)
            options = work.options(matrices, sensors, samples.times, solver_parameters, options_prefix)
            with options.inserted():
                krylov, is_new = work.take_krylov(options)
                control, errors = _posed(kind, work, krylov, watch, (samples, matrices, sensors)), {}
                if guess is not None:
                    guess.load(control.loads, control.x)
                with watch.phase("iterations"), krylov.counting(), blaming_close_times(samples.times):
                    if priors and work is self._workspace and isinstance(control, Plantwise):
                        fit = Fit(priors, control, partial(_posed, kind), krylov)
                        fit.run(guess)
                        errors, control, steps = fit.errors(), fit.control, fit.steps
                    else:
                        steps = control.solve(krylov, guess)
                if control.nonlinear:
                    control.nonlinear.verify(statement.resample)
                solution = self._report(control, krylov, steps, watch, priors, errors)
                if is_new and solution.iterations:
                    options.warn_of_unused()
        work.give_back(krylov)
        return solution

    def _report(
        self,
        control: Control,
        krylov: KrylovSolver,
        steps: int,
        watch: Stopwatch,
        priors: Priors | None,
        errors: dict[str, float],
    ) -> Solution:
        statement, work, loads, sensors = self._statement, control.work, control.loads, control.sensors
        V, members, system, samples = statement.V, statement.members, loads.system, loads.samples
        with watch.phase("results"):
            ends = end_solves(work.end_solvers(krylov), loads, control.x)
            sensors.complete_ends(ends, loads)
            for feature in control.features:
                feature.complete_ends(ends)
            state, adjoint = recover(loads, ends, control.x)
            fields = {"state": state, "adjoint": adjoint, **control.fields(adjoint), "target": self._targets(loads)}
            series = {name: TimeSeries(name, V, len(samples.times), members, values) for name, values in fields.items()}
            readings = sensors.readings(series["state"])
            signals = Signals(**control.signals(), **sensors.signals(readings))
        with watch.phase("objective"):
            parts = work.misfit.parts(system, samples, series["state"], members) | sensors.objective_parts(readings)
            for feature in control.features:
                parts |= feature.objective_parts()
            parts |= control.objective_parts() | (priors.objective_parts() if priors else {})
        gamma, residuals = statement.numbers()[0], krylov.residuals.tolist()
        report = Report(
            system.scheme.name, gamma, krylov.iterations, residuals, parts, watch.seconds, krylov.cycles, steps
        )
        report.control_is_averaged = system.scheme.theta < 1 and system.is_fixed is not None
        estimates = priors.estimates() if priors else {}
        return Solution(Record(V, members, samples.times, series, report, signals, estimates, errors))

    def _targets(self, loads: Loads) -> Callable[[int], np.ndarray]:
        """Return the function that interpolates the target when it is asked for, on the mesh as it is now."""
        statement, interpolate, geometry = (
            self._statement,
            loads.kernels.interpolate,
            Geometry(self._statement.V.mesh()),
        )
        targets = loads.samples["target"]
        if statement.has_terminal and not statement.has_target:
            targets = dict.fromkeys(targets, loads.samples.first("terminal_target"))

        def values(step: int) -> np.ndarray:
            with stop_annotating(), geometry.restored():
                return np.asarray(interpolate(targets[step]))

        return values


def _posed(
    kind: type[Control],
    work: Workspace,
    krylov: KrylovSolver | None,
    watch: Stopwatch | None = None,
    read: tuple[Samples, SpatialMatrices, Sensors] | None = None,
) -> Any:
    """Return the problem as it has been `read`, or as it is now: in the KSP's vectors, or else in its own."""
    samples, matrices, sensors = read or (now := work.statement.sample(), *work.in_space(now))
    watch = watch or Stopwatch()
    with watch.phase("matrices"):
        system = work.system(matrices, samples, sensors)
        solved = work.solved(system, matrices.rows.is_driven) if krylov else system
    with watch.phase("data"):
        b, x = krylov.attach(solved) if krylov else (system.layout.vector(), system.layout.vector())
        loads = Loads(work.load_kernels, samples, matrices, system)
        loads.assemble(b)
        return kind(work, loads, sensors, b, x)
