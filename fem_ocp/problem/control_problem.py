"""The entry point: a control problem in UFL."""

from collections.abc import Callable, Mapping
from functools import cached_property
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
from .assembly.recovery import end_solves, recover
from .controls import Control, ControlField, Schedule
from .data.devices import Sensor
from .data.time_data import TimeData
from .guesses import Guess
from .simulation import GivenField, GivenSchedule, given_control
from .statement import DEFAULT_MEASURE, DEFAULT_SCHEME, Statement
from .terms.bounds import require_ordered
from .terms.nonlinear import joins_across_facets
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
        γ > 0, the price of the control. With actuators in a linear problem it may be 0.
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
    ensemble
        A ``firedrake.Ensemble`` whose members share the times and frequencies. V's mesh is on ``ensemble.comm``.
    """

    def __init__(
        self,
        V: WithGeometry,
        target: Any = 0,
        *,
        gamma: Any,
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
        kind = Schedule if self._statement.actuators else ControlField
        return self._run(self._workspace, kind, [], solver_parameters, options_prefix, initial_guess)

    def simulate(self, control: Any = None) -> Solution:
        """Run the equation under a given control, whose limits are not enforced, and find its J.

        Parameters
        ----------
        control
            With actuators, a mapping from each name to a number, N numbers or a callable of t. For a control field,
            whatever `source` takes. Or a solution, or None for no control.
        """
        with stop_annotating(), raised_everywhere(self._statement.members.across):
            given = given_control(self._statement, control)
        return self._run(self._simulation, GivenSchedule if self._statement.actuators else GivenField, given)

    @cached_property
    def _simulation(self) -> Workspace:
        return Workspace(self._statement, simulates=True)

    def _run(
        self,
        work: Workspace,
        kind: type[Control],
        given: list[TimeData],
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
                matrices = work.matrices(
                    samples, joins_across_facets(samples, [key for names in statement.laws for key in names[2:]])
                )
                sensors = Sensors(work.probes(matrices, samples), samples, work.scheme(samples))
            options = work.options(matrices, sensors, samples.times, solver_parameters, options_prefix)
            with options.inserted():
                krylov, is_new = work.take_krylov(options)
                with watch.phase("matrices"):
                    system, solved = work.systems(matrices, samples, sensors)
                with watch.phase("data"):
                    b, x = krylov.attach(solved)
                    loads = Loads(work.load_kernels, samples, matrices, system)
                    loads.assemble(b)
                    control = kind(work, loads, sensors, b, x)
                    if guess is not None:
                        guess.load(loads, x)
                with watch.phase("iterations"), krylov.counting(), blaming_close_times(samples.times):
                    newton_steps = control.solve(krylov, guess)
                if control.nonlinear:
                    control.nonlinear.verify(statement.resample)
                solution = self._report(control, krylov, newton_steps, watch)
                if is_new and solution.iterations:
                    options.warn_of_unused()
        work.give_back(krylov)
        return solution

    def _report(self, control: Control, krylov: KrylovSolver, steps: int, watch: Stopwatch) -> Solution:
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
            parts |= control.objective_parts()
        gamma, residuals = statement.numbers()[0], krylov.residuals.tolist()
        report = Report(
            system.scheme.name, gamma, krylov.iterations, residuals, parts, watch.seconds, krylov.cycles, steps
        )
        report.control_is_averaged = system.scheme.theta < 1 and system.is_fixed is not None
        return Solution(Record(V, members, samples.times, series, report, signals))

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
