"""The entry point: a control problem in UFL."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from firedrake import dx
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..common.progress import Stopwatch
from ..kernels.threads import without_oversubscription
from ..results.record import Geometry, Record, Report
from ..results.series import TimeSeries
from ..results.solution import Solution
from ..solvers.interior import combined
from ..solvers.krylov import KrylovSolver
from ..solvers.newton import Newton
from ..solvers.options import check_types
from .blow_up import diagnose
from .bounds import ControlBounds, StateBounds, require_ordered
from .features import Feature
from .guesses import Guess
from .loads import Loads
from .nonlinear import NonlinearKernels, NonlinearTerms, joins_across_facets
from .recovery import control_cost, end_solves, free_control, recover
from .statement import Statement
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
        that returns one. None drops the running term.
    gamma
        γ > 0, the price of the control.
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
        ``"backward-euler"`` (the default), ``"backward-euler-full"`` or ``"crank-nicolson"``.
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
    load
        A linear form or a Cofunction, or a callable of t that returns one, that is added to the source term.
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
        scheme: str = "backward-euler",
        control_bounds: tuple[Any, Any] | None = None,
        state_bounds: tuple[Any, ...] | None = None,
        control_measure: Any = dx,
        target_measure: Any = dx,
        terminal_target: Any = None,
        terminal_weight: Any = None,
        capacity: Any = 1,
        form: Any = None,
        nonlinear_form: Callable[[Any, Any], Any] | None = None,
        state_cost: Callable[[Any, Any], Any] | None = None,
        load: Any = None,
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
            require_ordered(samples, work.matrices(samples), work.load_kernels)
            self._nonlinear = NonlinearKernels(statement.unknown) if statement.unknown is not None else None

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
        statement, work = self._statement, self._workspace
        # In parallel, PETSc frees the objects that Python has dropped only here.
        for comm in (statement.members.whole, statement.V.mesh().comm):
            PETSc.garbage_cleanup(comm)
        watch, self._watch = self._watch, Stopwatch()
        with stop_annotating(), without_oversubscription():
            guess = None if initial_guess is None else Guess(initial_guess, statement)
            with watch.phase("data"):
                samples = statement.sample()
            with watch.phase("matrices"):
                matrices = work.matrices(samples, joins_across_facets(samples))
            options = work.options(matrices, samples.times, solver_parameters, options_prefix)
            with options.inserted():
                krylov, is_new = work.take_krylov(options)
                with watch.phase("matrices"):
                    system = work.system(matrices, samples)
                with watch.phase("data"):
                    b, x = krylov.attach(system)
                    loads = Loads(work.load_kernels, samples, matrices, system)
                    loads.assemble(b)
                    features = self._features(loads)
                    if guess is not None:
                        guess.load(loads, x)
                with watch.phase("iterations"), krylov.counting():
                    newton_steps = self._solve(krylov, features, b, x, guess is not None)
                solution = self._report(loads, features, krylov, x, newton_steps, watch)
                if is_new and solution.iterations:
                    options.warn_of_unused()
        work.give_back(krylov)
        return solution

    def _features(self, loads: Loads) -> list[Feature]:
        features: list[Feature] = []
        if kernels := self._nonlinear:
            every_step = partial(self._statement.sample, range(self._statement.steps + 1))
            features.append(NonlinearTerms(kernels, loads, lambda b, x: diagnose(kernels, every_step(), loads, b, x)))
        kinds = {"control_bounds": ControlBounds, "state_bounds": StateBounds}
        return features + [kind(loads) for name, kind in kinds.items() if self._statement.has(name)]

    @staticmethod
    def _solve(krylov: KrylovSolver, features: list[Feature], b: PETSc.Vec, x: PETSc.Vec, from_x: bool) -> int:
        """Solve into x, and return the number of Newton steps."""
        if not features:
            krylov.solve(b, x, from_x)
            return 0
        return Newton(krylov, combined([feature.term for feature in features]), b, x).solve(from_x)

    def _report(
        self, loads: Loads, features: list[Feature], krylov: KrylovSolver, x: PETSc.Vec, steps: int, watch: Stopwatch
    ) -> Solution:
        statement, work, system, samples = self._statement, self._workspace, loads.system, loads.samples
        V, members = statement.V, statement.members
        with watch.phase("results"):
            ends = end_solves(work.end_solvers(loads.matrices, krylov), loads, x)
            for feature in features:
                feature.complete_ends(ends)
            state, adjoint = recover(loads, ends, x)
            bounded = [feature for feature in features if isinstance(feature, ControlBounds)]
            control = bounded[0].control(x, adjoint) if bounded else free_control(loads, adjoint)
            fields = {"state": state, "adjoint": adjoint, "control": control, "target": self._targets(loads)}
            series = {name: TimeSeries(name, V, len(samples.times), members, values) for name, values in fields.items()}
        with watch.phase("objective"):
            parts = work.misfit.parts(system, samples, series["state"], members)
            for feature in features:
                parts |= feature.objective_parts(series["state"])
            parts["control"] = control_cost(loads, x)
        residuals = krylov.residuals.tolist()
        report = Report(
            system.scheme.name, system.gamma, krylov.iterations, residuals, parts, watch.seconds, krylov.cycles, steps
        )
        return Solution(Record(V, members, samples.times, series, report))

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
