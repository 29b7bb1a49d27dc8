"""J's derivative by an unknown Function: that of the Lagrangian, at the state and the adjoint of a solve."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, TestFunction, assemble, derivative, dx, interpolate
from ufl.algorithms import expand_derivatives, extract_coefficients

from ...forms.assemblers import VectorAssembler, is_empty
from ...system.layout import ADJOINT, STATE
from ...system.readings import starts
from ..data.measures import integral
from ..data.snapshots import Snapshot
from .evaluators import Evaluator, frozen, stands_for
from .loads import Loads
from .matrices import at_state, stiffness_forms


class Gradients:
    """The Lagrangian's terms per unit of time, one for each argument, in a step's `start` and `end` and its adjoint.

    Parameters
    ----------
    y
        What the nonlinear terms are written in.
    prepared
        Rewrites such a term as the solver has it.
    """

    def __init__(self, y: Any, theta: float, prepared: Callable[[ufl.Form], ufl.Form]) -> None:
        self._V, self._y, self._theta, self._prepared = y.function_space(), y, theta, prepared
        self._start, self._end, self._p = (Function(self._V) for _ in range(3))
        self._rate, self._evaluators = Constant(1), dict[tuple[str, int], Evaluator]()

    def _term(self, name: str, value: Any, *targets: Any) -> ufl.Form:
        V, start, end, volume = self._V, self._start, self._end, dx(domain=self._V.mesh())
        mean = end if self._theta == 1 else (start + end) / 2

        def at(state: Any) -> ufl.Form:
            return ufl.replace(self._prepared(value), {self._y: state})

        if name == "target":
            return integral((mean - sum(targets) / len(targets)) ** 2 / 2, value)
        if (
            isinstance(value, ufl.classes.Zero)
            or isinstance(value, ufl.Form)
            and value.empty()
            or isinstance(value, Cofunction | Function)
            and name == "load"
        ):
            return ufl.Form([])
        if name == "state_cost":
            return at(mean)
        forms = {
            "capacity": lambda: self._rate * value * (end - start) * TestFunction(V) * volume,
            "enthalpy": lambda: self._rate * (at(end) - at(start)),
            "nonlinear_form": lambda: at(mean),
            "source": lambda: -value * TestFunction(V) * volume,
            **{each: lambda: at_state(stiffness_forms(V)[name](value), mean) for each in ("diffusivity", "form")},
        }
        form = forms.get(name, lambda: -at_state(value, mean))()
        return ufl.Form([]) if is_empty(form, 1) else ufl.replace(form, {form.arguments()[0]: self._p})

    def _derivative(self, name: str, function: Any, *values: Any) -> VectorAssembler:
        space = function.function_space()
        form = (
            ufl.Form([])
            if isinstance(values[0], Function) and name.startswith("actuators")
            else self._term(name, *values)
        )
        read = [each for each in form.coefficients() if each is function or stands_for(each) is function]
        parts = [expand_derivatives(derivative(form, each, TestFunction(space))) for each in read]
        return VectorAssembler(space, sum(parts, ufl.Form([])))

    def of(
        self, function: Any, loads: Loads, fields: np.ndarray, amplitudes: Mapping[str, np.ndarray], direct: np.ndarray
    ) -> np.ndarray:
        """Return the owned entries of the derivative.

        Parameters
        ----------
        amplitudes
            By the names under which their shapes are sampled.
        direct
            The sensors' own derivative by the initial state.
        """
        system, samples, comm = loads.system, loads.samples, self._V.mesh().comm
        steps = np.array([step for step in loads.members.share(samples.last + 1) if step], int)
        before = starts(fields[:, STATE].T, self._theta).T
        more = {
            self._start: loads.states(before, lambda step: [(step - 1, 1.0)]),
            self._end: loads.states(
                (fields[:, STATE] - (1 - self._theta) * before) / self._theta, lambda step: [(step, 1.0)]
            ),
            self._p: loads.on_nodes(fields[:, ADJOINT]),
            self._rate: 1 / system.steps[None, steps - 1],
        }
        # Each entry has an argument, its samples for a step, and its weights by step.
        terms: list[tuple[str, Callable[[int], list[Snapshot]], Any]] = [
            (name, partial(lambda name, step: [samples[name][step]], name), weights)
            for name, weights in [
                *dict.fromkeys(("capacity", "enthalpy", "diffusivity", "form", "nonlinear_form"), 1.0).items(),
                ("state_cost", system.scheme.running_weights()),
                *amplitudes.items(),
            ]
            if name in samples and isinstance(samples.first(name), Snapshot)
        ]
        for name, (back, weight) in ((name, end) for name in ("source", "load") for end in system.scheme.stencil(0)):
            terms.append((name, partial(lambda name, back, step: [samples[name][step + back]], name, back), weight))

        def tracked(step: int) -> list[Snapshot]:
            return [samples.first("target_measure"), *(samples["target"][k] for k, _ in system.scheme.stencil(step))]

        def total(by: Any, count: int, is_wanted: Callable[[str, list[Snapshot]], bool]) -> np.ndarray:
            found = np.zeros(len(by.dat.data_ro))
            for name, read, weights in [*terms, ("target", tracked, system.running)]:
                by_time = [read(step) for step in steps[:count]]
                if any(is_wanted(name, some) for some in by_time):
                    evaluator = self._evaluators.setdefault(
                        (name, id(by)), Evaluator(partial(self._derivative, name, by))
                    )
                    lengths, varying = (
                        (weights * system.steps)[steps[:count] - 1],
                        {key: each[:, :count] for key, each in more.items()},
                    )
                    found += evaluator.over_time(by_time, comm, lengths, varying).sum(axis=1)
            return np.asarray(loads.members.across.allreduce(found))

        gradient = total(
            function, len(steps), lambda _, some: any(t is function for each in some for t in each.terminals)
        )
        initial = frozen(samples.first("initial_state"))
        if read := [each for each in extract_coefficients(initial) if stands_for(each) is function]:
            pull, space = Cofunction(self._V.dual()), function.function_space()
            pull.dat.data_wo[:] = direct + total(
                self._start,
                int(1 in steps),
                lambda name, _: name in ("capacity", "enthalpy") or self._theta < 1 and name not in ("source", "load"),
            )
            slope = expand_derivatives(derivative(initial, read[0], TestFunction(space)))
            gradient += assemble(interpolate(slope, pull)).dat.data_ro
        return gradient
