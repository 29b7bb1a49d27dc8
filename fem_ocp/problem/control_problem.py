"""The entry point: a control problem in UFL."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from firedrake import dx
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..common.collective import raised_everywhere
from ..common.progress import Stopwatch
from ..common.scalars import positive_number, require_real_petsc, whole_steps
from ..kernels.threads import without_oversubscription
from ..results.series import TimeSeries
from ..results.solution import Report, Solution
from ..solvers.constraints import Constraint, Unconstrained
from ..solvers.krylov import KrylovSolver, Needs, SolverOptions
from ..solvers.memory import require_memory
from ..system.matrix import AllAtOnceMatrix
from ..system.schemes import SCHEMES
from . import arguments
from .assembly import Model, SpatialMatrices
from .bounds import Bounds
from .ends import EndSolves
from .loads import Data, Loads
from .objective import Misfit
from .recovery import load_guess, recover


class ControlProblem:
    """Minimise ½‖y − g‖² + (γ/2)‖u‖² over Ω × (0, T), subject to c ∂y/∂t − ∇·(a∇y) = f + u and y(0) = y₀.

    Constants and Functions in the arguments may change between calls of `solve`.

    Parameters
    ----------
    V
        A space of scalar continuous elements.
    target
        g: a number, Constant, Function or UFL expression; a sequence of ``steps + 1`` of them; or a callable of t
        that returns one. None drops the running term, for a problem with only a `terminal_target`.
    gamma
        γ > 0, the price of the control.
    final_time, steps
        T, and the number of equal time steps.
    bcs
        A DirichletBC, a list of them (``[]`` for insulated), or a callable of t that returns either.
    diffusivity
        a, a scalar or a symmetric tensor.
    source
        f, given as `target` is.
    initial_state
        y₀, which is interpolated into V.
    scheme
        ``"backward-euler"`` or ``"crank-nicolson"``.
    control_bounds
        (lower, upper): numbers, expressions in space or None, which hold at every node and time.
    control_measure, target_measure
        Where the control acts and is paid for, and where the targets count, such as ``dx(3)`` or ``ds(1)``.
    terminal_target, terminal_weight
        Add (weight/2)‖y(T) − terminal_target‖².
    capacity
        c > 0.
    form
        A bilinear form that is added to the diffusion term: reaction, Robin, convection.
    load
        A linear form, or a callable of t that returns one, that is added to the source term.
    ensemble
        A ``firedrake.Ensemble`` whose members share the times and frequencies. V's mesh is on ``ensemble.comm``.
    """

    def __init__(
        self,
        V: WithGeometry,
        target: Any = 0,
        *,
        gamma: Any,
        final_time: Any,
        steps: int,
        bcs: Any,
        diffusivity: Any = 1,
        source: Any = 0,
        initial_state: Any = 0,
        scheme: str = "backward-euler",
        control_bounds: tuple[Any, Any] | None = None,
        control_measure: Any = dx,
        target_measure: Any = dx,
        terminal_target: Any = None,
        terminal_weight: Any = None,
        capacity: Any = 1,
        form: Any = None,
        load: Any = None,
        ensemble: Any = None,
    ) -> None:
        require_real_petsc()
        V = arguments.function_space(V)
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise ValueError(f"scheme is {scheme!r}; choose one of {', '.join(map(repr, SCHEMES))}.")
        if terminal_target is None and target is None:
            raise ValueError("target is None and there is no terminal_target, so nothing is tracked; give either.")
        if terminal_target is None and terminal_weight is not None:
            raise ValueError("terminal_weight has no effect without a terminal_target; give both, or neither.")
        self._scheme = SCHEMES[scheme](whole_steps(steps), terminal=terminal_target is not None)
        self._numbers = (
            gamma,
            final_time,
            0 if terminal_target is None else 1 if terminal_weight is None else terminal_weight,
        )
        self._read_numbers()
        self._members = arguments.ensemble_members(V.mesh(), ensemble)
        affordable = require_memory(self._members.whole, V.dim(), self._scheme.levels)
        with raised_everywhere(self._members.across):
            self._model = Model(
                V=V,
                diffusivity=arguments.expression(V, diffusivity, "diffusivity", tensor_allowed=True),
                capacity=arguments.expression(V, capacity, "capacity"),
                form=arguments.form(V, 2, form, "form"),
                target_measure=arguments.measure(V, target_measure, "target_measure"),
                control_measure=arguments.measure(V, control_measure, "control_measure"),
            )
            given = dict(target=target, source=source, load=load, bcs=bcs)
            given |= dict(initial_state=initial_state, terminal_target=terminal_target)
            self._data = Data(self._model, self._scheme.steps, given)
            self._misfit = Misfit(self._model)
            self._constraint: Constraint = Unconstrained() if control_bounds is None else Bounds(V, control_bounds)
        is_plain = self._model.is_distributed and control_bounds is None and terminal_target is None
        self._needs = Needs(is_plain, control_bounds is None, affordable - self._constraint.extra_vectors)

        self._matrices: SpatialMatrices | None = None
        self._system: AllAtOnceMatrix | None = None
        self._system_key: tuple[Any, ...] = ()
        self._krylov: KrylovSolver | None = None
        self._ends: EndSolves | None = None
        self._watch = Stopwatch()
        with stop_annotating(), self._watch.phase("matrices"):
            matrices = self._current_matrices()
            if isinstance(self._constraint, Bounds):
                self._constraint.nodal_bounds(matrices)

    def _read_numbers(self) -> tuple[float, float, float]:
        gamma, final_time, weight = self._numbers
        return (
            positive_number(gamma, "gamma"),
            positive_number(final_time, "final_time"),
            positive_number(weight, "terminal_weight", zero_allowed=True),
        )

    def _current_matrices(self) -> SpatialMatrices:
        with raised_everywhere(self._members.across):
            fixed = self._data.fixed_nodes(1, self._read_numbers()[1] / self._scheme.steps)
        if self._matrices is None or not self._matrices.is_current(fixed):
            with raised_everywhere(self._members.across):
                matrices = SpatialMatrices(self._model, fixed, self._members)
            matrices.require_same_on_members()
            self._matrices = matrices
        return self._matrices

    def _current_system(self, matrices: SpatialMatrices, krylov: KrylovSolver) -> AllAtOnceMatrix:
        gamma, final_time, weight = self._read_numbers()
        key = (matrices, gamma, final_time, weight, krylov)
        if self._system is None or key != self._system_key:
            self._system, self._system_key = (
                self._constraint.system_type(
                    matrices.operators,
                    self._scheme,
                    gamma,
                    final_time,
                    self._data.has_target,
                    weight,
                    krylov.options.elliptic_prefix,
                ),
                key,
            )
        return self._system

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
        """
        self._read_numbers()
        self._check_guess(initial_guess)
        options = SolverOptions(solver_parameters, options_prefix, self._needs)
        # In parallel, PETSc frees the objects that Python has dropped only here.
        for comm in (self._members.whole, self._model.V.mesh().comm):
            PETSc.garbage_cleanup(comm)
        watch, self._watch = self._watch, Stopwatch()
        with stop_annotating(), without_oversubscription(), options.inserted():
            with watch.phase("matrices"):
                matrices = self._current_matrices()
            # A KSP that an error interrupts is not used again.
            krylov, self._krylov = self._krylov, None
            is_new = krylov is None or krylov.options.key != options.key
            if krylov is None or is_new:
                self._ends = None
                krylov = KrylovSolver(options, self._members.whole)
                vectors = krylov.vectors + self._constraint.extra_vectors
                require_memory(self._members.whole, matrices.operators.size, self._scheme.levels, vectors)
            solution = self._solve(matrices, krylov, initial_guess, watch)
            if is_new and solution.iterations:
                options.warn_of_unused()
        self._krylov = krylov
        return solution

    def _solve(
        self, matrices: SpatialMatrices, krylov: KrylovSolver, guess: Solution | None, watch: Stopwatch
    ) -> Solution:
        with watch.phase("matrices"):
            system = self._current_system(matrices, krylov)
        times = np.linspace(0, system.final_time, self._scheme.steps + 1)
        with watch.phase("data"):
            b, x = krylov.attach(system)
            with raised_everywhere(self._members.across):
                loads = Loads(self._data, matrices, self._scheme, times)
            loads.assemble(system, b)
            if guess is not None:
                load_guess(guess, matrices, system, b, x)
        with watch.phase("iterations"), krylov.counting():
            control = self._constraint.solve(krylov, matrices, b, x, guess is not None)
        with watch.phase("results"):
            system.release_scratch()
            if self._ends is None or self._ends.key != (matrices.operators, system.tau):
                self._ends = EndSolves(matrices.operators, system.tau, krylov.options.elliptic_prefix, krylov.rtol)
            state, adjoint = recover(system, loads, control, self._ends, x)
            target_values, interpolate = loads.targets, self._data.interpolate
            if not self._data.has_target and loads.terminal_target is not None:
                target_values = dict.fromkeys(target_values, loads.terminal_target)
            fields: dict[str, Callable[[int], np.ndarray]] = {
                "state": state,
                "adjoint": adjoint,
                "control": partial(control.values, adjoint),
                "target": lambda step: interpolate(target_values[step]),
            }
            series = {name: TimeSeries(name, self._model.V, len(times), self._members, f) for name, f in fields.items()}
        with watch.phase("objective"):
            parts = self._misfit.parts(system, loads, series["state"]) | {"control": control.cost}
        report = Report(
            self._scheme.name, system.gamma, krylov.iterations, krylov.residuals.tolist(), parts, watch.seconds
        )
        return Solution(self._model.V, self._members, times, series, report)

    def _check_guess(self, guess: Any) -> None:
        if guess is None:
            return
        if not isinstance(guess, Solution):
            raise TypeError(f"initial_guess must be an earlier solution, not {type(guess).__name__}.")
        if guess._V != self._model.V or len(guess.times) != self._scheme.steps + 1:
            raise ValueError(
                "initial_guess has another space or number of steps than this problem; give a solution on both."
            )
        if guess._members.count != self._members.count:
            raise ValueError("initial_guess was made with another ensemble; give a solution on this problem's.")
