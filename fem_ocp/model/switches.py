"""Unknowns that move a jump, in space, in time or in a law. No derivative of a form sees that, so they are refused.

A condition is harmless where its two branches meet. That is tried at random values of all else that a form reads.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from scipy.optimize import newton
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ..data.histories import MEAN_ROUGHNESS, History
from ..data.snapshots import INEQUALITIES, Snapshot, State
from ..internals import with_operands
from .posing import Posing

TRIALS = 8
#: A change across the first share of a value is a jump if it is the third share of that across the second.
NARROW, WIDE, JUMP = 1e-8, 1e-4, 0.1
#: A Constant that Python reads is moved by this share, to see what follows it.
NUDGE = 1e-3
UNREAD = classes.ConstantValue, classes.MultiIndex, classes.Label


def refuse_switches(posing: Posing, name: str) -> None:
    """Raise if an unknown moves a jump of any argument."""
    unknown = posing.statement.unknowns[name].value
    found = [each for each in posing.samples if _is_switched_in_ufl(posing, posing.samples.history(each), unknown)]
    if isinstance(unknown, Constant) and posing.readers.reads(unknown) and unknown not in posing.readers.stretch_time:
        found += _switched_by_python(posing, name)
    for argument in posing.statement.mesh.comm.allreduce(found):
        raise ValueError(
            f"unknowns[{name!r}] is read as a switch: it moves a jump of {argument}, so J has no derivative by it. "
            "Round the switch off, as (1 + tanh((off - t) / width)) / 2 does, over a few cells or steps."
        )


def _few(samples: list[Any]) -> list[Any]:
    """Return the first, the middle and the last of each structure that has a condition."""
    by_keys = defaultdict(list)
    for each in samples:
        if isinstance(each[0], Snapshot):
            by_keys[each[0].key].append(each)
    alike = [some for some in by_keys.values() if some[0][0].has(classes.Conditional)]
    return [some[place] for some in alike for place in sorted({0, len(some) // 2, len(some) - 1})]


def _is_switched_in_ufl(posing: Posing, history: History, unknown: Any) -> bool:
    samples = [each for (each,) in _few([(each,) for each in history.distinct()])]
    expressions = [each.expression() for each in samples if any(unknown is other for other in each.variables)]
    return _moves_a_jump(posing, [(each, unknown) for each in expressions])


def _switched_by_python(posing: Posing, name: str) -> Iterator[str]:
    """Yield the arguments whose jumps in time follow a Constant, or whose conditions get numbers that do."""
    x = posing.present.copy()
    entry = posing.by_name[name].place.start
    x[entry] += NUDGE * (x[entry] or 1)
    for data in posing.readers.of([posing.statement.unknowns[name].value]):
        try:
            here = posing.assembled(posing.present).samples.history(data.name)
            jumps = _jumps_in_time(here)
            moved = posing.assembled(x).samples.history(data.name)
            later_jumps, pairs = _jumps_in_time(moved), _few(here.paired(moved))
        except (ValueError, ArithmeticError):
            continue
        finally:
            posing.unknowns.assign(posing.present)
        if len(jumps) == len(later_jumps) and (abs(jumps - later_jumps) > 1e-9 * here.steps.final_time).any():
            yield data.name
        elif _moves_a_jump(posing, [each for pair in pairs for each in _with_moved_numbers(*pair)]):
            yield data.name


def _jumps_in_time(history: History) -> np.ndarray:
    try:
        survey = history.survey(MEAN_ROUGHNESS)
    except Exception:  # a fixed scheme needs no values between the steps
        return np.zeros(0)
    return np.sort(survey.jumps) if survey else np.zeros(0)


def _with_moved_numbers(here: Snapshot, moved: Snapshot) -> list[tuple[Any, Constant]]:
    """Return a sample with a Constant for each number, once for each of those that differs in another."""
    if here.key != moved.key:
        return []
    constants = list(map(Constant, here.numbers))
    remaining = iter(constants)
    expression = here.rebuilt(lambda node: next(remaining) if isinstance(node, float) else node, lambda node: node)
    return [
        (expression, each) for each, differs in zip(constants, here.numbers != moved.numbers, strict=True) if differs
    ]


def _moves_a_jump(posing: Posing, cases: list[tuple[Any, Any]]) -> bool:
    """Return whether some expressions jump as their movers change, at values that depend on the place or the time."""
    random = np.random.default_rng(0)
    places = set()
    for source, mover in cases:
        parts = [each.integrand() for each in source.integrals()] if isinstance(source, ufl.Form) else [source]
        for number, part in enumerate(map(expand_derivatives, parts)):
            conditions = [each for each in unique_pre_traversal(part) if isinstance(each, INEQUALITIES)]
            moved = [each for each in conditions if any(node is mover for node in unique_pre_traversal(each))]
            for trial in (_Trial(posing, mover, random) for _ in range(TRIALS if moved else 0)):
                places |= {(number, k, root) for k, each in enumerate(moved) for root in trial.jumps(part, each)}
    return len(places) > len({each[:2] for each in places})


class _Trial:
    """Random values for all that an expression reads, but for its `mover`."""

    def __init__(self, posing: Posing, mover: Any, random: np.random.Generator) -> None:
        self._mover = mover
        self._random = random
        self._mesh = posing.statement.mesh
        self._present = float(mover) if isinstance(mover, Constant) else self._drawn(mover.dat.data_ro.ravel())
        self._values: dict[Any, Any] = {}

    def _drawn(self, values: np.ndarray) -> Any:
        return self._random.choice(values) if len(values) else np.ones(values.shape[1:])

    def _value_of(self, node: Any) -> Any:
        if isinstance(node, Constant):
            return node.values().reshape(node.ufl_shape)
        if isinstance(node, classes.SpatialCoordinate):
            return self._drawn(self._mesh.coordinates.dat.data_ro.reshape(-1, *node.ufl_shape))
        if isinstance(node, Function) and not isinstance(node, State) and len(node.function_space()) == 1:
            return self._drawn(node.dat.data_ro)
        size = (self._present or 1) if isinstance(node, State) else 1
        return size * self._random.uniform(0.5, 1.5, node.ufl_shape)

    def _evaluate(self, expression: Any, value: float) -> float:
        def with_numbers(node: Any) -> Any:
            if node is self._mover:
                return ufl.as_ufl(float(value))
            if isinstance(node, classes.Restricted):
                return with_numbers(node.ufl_operands[0])
            if isinstance(node, UNREAD):
                return node
            if not isinstance(node, classes.Terminal | classes.Grad):
                return with_operands(node, *map(with_numbers, node.ufl_operands))
            if node not in self._values:
                numbers = np.asarray(self._value_of(node), float).tolist()
                self._values[node] = ufl.as_tensor(numbers) if node.ufl_shape else ufl.as_ufl(numbers)
            return self._values[node]

        numbers = with_numbers(expression)
        return float(sum(np.real(numbers((0,) * 3, component=each)) for each in np.ndindex(numbers.ufl_shape)))

    def jumps(self, expression: Any, condition: Any) -> list[float]:
        """Return the mover's value at which a condition switches, if the expression jumps there."""
        left, right = condition.ufl_operands
        try:
            with warnings.catch_warnings(action="ignore"):
                root = float(
                    newton(lambda value: self._evaluate(left - right, value), self._present, tol=1e-300, rtol=1e-13)
                )
            size = abs(root) or abs(self._present) or 1
            narrow, wide = (
                abs(self._evaluate(expression, root + share * size) - self._evaluate(expression, root - share * size))
                for share in (NARROW, WIDE)
            )
            is_jump = narrow > JUMP * wide + 1e-12 * abs(self._evaluate(expression, root))
        except (RuntimeError, ArithmeticError, ValueError):  # it does not switch here, or the law is not defined
            return []
        return [float(f"{root:.6g}")] if is_jump else []
