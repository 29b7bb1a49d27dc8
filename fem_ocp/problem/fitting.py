"""Fitting the unknowns: J and its derivatives for their values, from solves of the problem that they leave.

A Constant may be read anywhere, even by plain Python. So the Lagrangian's derivative by it is a difference quotient at
a fixed state and adjoint, which takes a new assembly but no solve. A Function's is found by UFL, and checked that way.
"""

import math
import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np
from firedrake import Function

from ..common.errors import ConvergenceError
from ..forms import kinks
from ..solvers.descent import Reason
from ..solvers.estimation import FLAT, Estimation, standard_errors
from ..solvers.krylov import KrylovSolver
from ..system.layout import STATE
from .assembly.gradients import Gradients
from .controls import Plantwise
from .data.device_data import actuator_key
from .guesses import Guess
from .terms.priors import Priors

#: A difference quotient's step, as a share of the unknown's size.
INCREMENT = 1e-6
#: The Gauss–Newton Hessian is kept while no unknown has changed by this share.
UNCHANGED = 1e-2


class Fit(Estimation):
    """One fit.

    Parameters
    ----------
    pose
        Given a workspace and the KSP, returns the problem as it is now. Without the KSP it only assembles.

    Attributes
    ----------
    control
        The last solve.
    """

    def __init__(self, priors: Priors, first: Plantwise, pose: Callable[..., Plantwise], krylov: KrylovSolver) -> None:
        self._statement = statement = first.work.statement
        super().__init__(priors.space, bool(priors.space.metrics or statement.actuators))
        self._priors, self.control, self._pose, self._krylov = priors, first, pose, krylov
        self.values = np.clip(priors.present(), self.space.lower, self.space.upper)
        self._reach = 0.8 * abs(self.values[: self.space.numbers])
        self._names, self._aside = list(priors.unknowns), copy(first.work)
        self._sizes, self._is_checked, self._is_first = abs(self.values[: self.space.numbers]), False, True
        self._is_solved = False
        self._kept: tuple[np.ndarray, np.ndarray] | None = None
        work, y = first.work, statement.y
        work.gradients = work.gradients or Gradients(
            y, statement.scheme_type.theta, lambda form: kinks.guarded(kinks.with_fixed_quadrature(form), y)
        )

    def run(self, guess: Guess | None) -> None:
        """Leave the unknowns at their estimates, and `control` solved for them."""
        self._guess = guess
        for number in range(self.space.numbers):
            self._priors.assign(self.values * np.where(np.arange(len(self.values)) == number, -1, 1))
            try:
                self._statement.sample_coefficients()
            except (ValueError, ArithmeticError):
                self.keeps_sign[number] = True
        if (reason := self.solve()) is not Reason.CONVERGED:
            cure = "Raise ksp_max_it." if self._krylov.is_spent else "Start nearer, or give them bounds or a weight."
            raise ConvergenceError(
                f"The fit of unknowns did not converge: after {self.steps} steps {reason.value}. {cure}"
            )

    def misfit(self, values: np.ndarray) -> tuple[float, float]:
        self._priors.assign(values)
        self._krylov.announce(f"Fitting, step {self.steps + 1}")
        try:
            control = self._pose(self.control.work, self._krylov)
            control.is_warm = self._is_solved
            control.solve(self._krylov, self._guess if self._is_first else None)
        except (ValueError, ArithmeticError, ConvergenceError):
            if self._is_first or self._krylov.is_spent:
                raise
            self._is_solved = False
            return math.inf, 0.0
        self.control, self._is_first, self._is_solved = control, False, True
        return control.cost

    def _nearby(self, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the Lagrangian, the state equation's residual and the readings' misfits, for the same fields."""
        self._priors.assign(values)
        try:
            other = self._pose(self._aside, None)
            self.control.x.copy(other.x)
            return other.lagrangian(self._krylov, self.control.amplitudes)
        finally:
            self._priors.assign(self.values)

    def _quotients(self, number: int, here: tuple[float, np.ndarray, np.ndarray]) -> list[np.ndarray]:
        """Return the derivatives of those three by one Constant."""
        size, comm = max(abs(self.values[number]), self._sizes[number]) or 1.0, self.control.loads.system.comm
        # At zero a Constant has no size, and a small step may be lost in rounding.
        for step in size * np.array([INCREMENT, 1, 1 / INCREMENT])[: 1 + 2 * (self.values[number] == 0 == self.steps)]:
            step *= -1 if self.values[number] + step > self.space.upper[number] else 1
            there = self._nearby(self.values + step * (np.arange(len(self.values)) == number))
            changes = [np.asarray(new) - np.asarray(old) for new, old in zip(there, here, strict=True)]
            if comm.allreduce(sum(abs(each).sum() for each in changes)):
                break
        return [each / step for each in changes]

    def linearise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        control, count, gradient = self.control, self.space.numbers, np.zeros(len(values))
        is_first = not self._is_checked
        here = control.lagrangian(self._krylov, control.amplitudes) if count or is_first else (0.0, gradient, gradient)
        slopes = [self._quotients(number, here) for number in range(count)]
        gradient[:count], self._is_checked = [each[0] for each in slopes], True
        if count and not (
            self._kept and not self._statement.actuators and np.allclose(values, self._kept[0], rtol=UNCHANGED, atol=0)
        ):
            self._kept = values, control.gauss_newton(self._krylov, [each[1:] for each in slopes])
        hessian = self._kept[1] if self._kept else np.zeros((0, 0))
        # A Constant that passes through zero keeps a size: one that would change J as much as it is.
        with np.errstate(all="ignore"):
            telling = np.nan_to_num(np.sqrt(abs(control.cost[0]) / hessian.diagonal()), posinf=0)
        self._sizes = np.minimum(telling, np.where(self._reach > 0, self._reach, np.inf))
        for name in self._names[count:]:
            gradient[self._priors.places[name]] = self._priors.gathered(
                self._gradient(self._priors.unknowns[name].value)
            )
        for name in self._names if is_first else ():
            self._check(name, gradient, here[0])
        return gradient, hessian

    def _gradient(self, function: Function) -> np.ndarray:
        control, loads = self.control, self.control.loads
        keys = (actuator_key(name, "shape") for name in self._statement.actuators)
        fields, amplitudes = loads.system.layout.read(control.x), dict(zip(keys, control.amplitudes.T, strict=True))
        assert control.work.gradients is not None
        return control.work.gradients.of(
            function, loads, fields, amplitudes, control.sensors.first_pull(loads, fields[:, STATE])
        )

    def _check(self, name: str, gradient: np.ndarray, lagrangian: float) -> None:
        """Refuse an unknown that nothing reads, and a Function that is read where UFL does not see it."""
        place, step, values = self._priors.places[name], np.zeros(len(gradient)), self.values
        step[place] = np.random.default_rng(0).uniform(0.5, 1, len(step[place])) * np.where(gradient[place] > 0, 1, -1)
        if not self._is_read(np.where(step, 1.1 * values + (values == 0), values)):
            raise ValueError(
                f"unknowns[{name!r}] is read by no argument; use that very object in one, or leave it out."
            )
        if place.start >= self.space.numbers:
            step *= 1e-4 * (abs(values[place]).max() or abs(lagrangian) / (gradient @ step or 1) or 1)
            step = np.where(values != 0, np.clip(step, -1e-2 * abs(values), 1e-2 * abs(values)), abs(step))
            change, half = (self._nearby(values + each)[0] - lagrangian for each in (step, step / 2))
            slope = 4 * half - change
            if (
                abs(slope - gradient @ step)
                > 0.02 * abs(gradient) @ abs(step) + abs(change - 2 * half) / 10 + 100 * self.control.cost[1]
            ):
                raise ValueError(
                    f"unknowns[{name!r}] is a Function that is read where it cannot be differentiated: in a Dirichlet "
                    "value, a measure or a terminal target, or through its values. Use it in UFL in a coefficient, a "
                    "term, the source, the load or the initial state."
                )

    def _is_read(self, values: np.ndarray) -> bool:
        self._priors.assign(values)
        try:
            is_same = self._statement.sample().equals(self.control.loads.samples)
        except (ValueError, ArithmeticError):
            is_same = False
        finally:
            self._priors.assign(self.values)
        return not all(self._statement.members.whole.allgather(is_same))

    def errors(self) -> dict[str, float]:
        """Return the Constants' standard errors, and warn of those that the data cannot tell."""
        count, hessian, flat = self.space.numbers, self.hessian, FLAT
        if self._learns and count:
            hessian, flat = self._reduced_hessian(), FLAT**0.5
        errors = dict(zip(self._names, standard_errors(hessian, flat).tolist(), strict=False))
        if vague := [name for name, error in errors.items() if error == math.inf]:
            what = f"tell {' and '.join(map(repr, vague))} apart" if len(vague) > 1 else f"tell {vague[0]!r}"
            warnings.warn(
                f"The data cannot {what}: other values of these unknowns fit as well. Fix one, give it a weight, or "
                "add a sensor.",
                stacklevel=4,
            )
        return errors

    def _reduced_hessian(self) -> np.ndarray:
        """Return the Constants' Hessian where all else is fitted anew, from differences of their gradient."""
        best, gradient, count, columns = self.values, self.gradient.copy(), self.space.numbers, []
        steps = 0.1 * np.minimum(
            np.sqrt(abs(self._objective) / self.hessian.diagonal().clip(1e-300)),
            np.where(best[:count], abs(best[:count]), np.inf) / 10,
        )
        space, taken = self.space, self.steps
        for number, step in enumerate(steps.clip(1e-3 * abs(best[:count])) + (steps == 0) * 1e-6):
            held = best[:count] + step * (np.arange(count) == number)
            lower, upper = (np.append(held, side[count:]) for side in (space.lower, space.upper))
            self.space, self.values, self._last = (
                replace(space, lower=lower, upper=upper),
                np.append(held, best[count:]),
                None,
            )
            self.solve()
            columns.append((self.gradient - gradient)[:count] / step)
        self.space, self.steps = space, taken
        self._measure(best)
        return np.array(columns)
