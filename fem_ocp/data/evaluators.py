"""Kernels that are compiled once for each structure of snapshot, and then given any such snapshot's values."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from firedrake import Argument, Cofunction, Constant, Function, Projector, get_interpolator, interpolate

from ..forms.assemblers import VectorAssembler, set_values
from ..forms.spaces import can_interpolate, plain_space
from .snapshots import Snapshot


def _on_plain_space(node: Any) -> Any:
    return Argument(plain_space(node.function_space()), node.number()) if isinstance(node, Argument) else node


class _StandIn:
    """An expression with a snapshot's structure, whose values can be set to any such snapshot's."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._numbers = Constant(np.zeros(max(1, len(snapshot.numbers))))
        self._arrays: list[Any] = []
        scalars = (self._numbers[k] for k in range(len(snapshot.numbers)))

        def slot(node: Any) -> Any:
            if isinstance(node, Function | Cofunction):
                self._arrays.append(Function(plain_space(node.function_space())))
            elif isinstance(node, Constant):
                self._arrays.append(Constant(np.zeros(node.ufl_shape)))
            else:
                return next(scalars)
            return self._arrays[-1]

        self.expression = snapshot.rebuilt(slot, _on_plain_space)

    def load(self, snapshot: Snapshot) -> None:
        if len(snapshot.numbers):
            set_values(self._numbers, snapshot.numbers)
        for place, values in zip(self._arrays, snapshot.arrays, strict=True):
            set_values(place, values.ravel())


def frozen(snapshot: Snapshot) -> Any:
    """Return an expression or a form that has the snapshot's values for good."""
    stand_in = _StandIn(snapshot)
    stand_in.load(snapshot)
    return stand_in.expression


class Evaluator:
    """Computes one thing from snapshots, and compiles it once for each structure.

    Parameters
    ----------
    prepare
        Given an expression for each snapshot, returns what computes the result.
    """

    def __init__(self, prepare: Callable[..., Any]) -> None:
        self._prepare = prepare
        self._prepared: dict[Hashable, tuple[list[_StandIn], Any]] = {}

    def loaded(self, *snapshots: Snapshot) -> Any:
        """Return what `prepare` made for this structure, with these values in it."""
        key = tuple(snapshot.key for snapshot in snapshots)
        prepared = self._prepared.get(key)
        if prepared is None:
            stand_ins = [_StandIn(snapshot) for snapshot in snapshots]
            prepared = self._prepared[key] = stand_ins, self._prepare(*(each.expression for each in stand_ins))
        for stand_in, snapshot in zip(prepared[0], snapshots, strict=True):
            stand_in.load(snapshot)
        return prepared[1]

    def __call__(self, *snapshots: Snapshot) -> Any:
        """Return the result, which the next call may overwrite."""
        return self.loaded(*snapshots)()


def load_evaluator(space: Any, form: Callable[..., Any]) -> Evaluator:
    """Return the evaluator of a linear form's owned entries."""
    return Evaluator(lambda *expressions: VectorAssembler(space, form(*expressions)))


def nodal_evaluator(space: Any) -> Evaluator:
    """Return the evaluator of an interpolant's owned entries; of the projection's, where there is no interpolant."""
    function = Function(space)
    interpolates = can_interpolate(space)

    def prepare(expression: Any) -> Callable[[], np.ndarray]:
        if not interpolates:
            direct = {"ksp_type": "preonly", "pc_type": "lu"}
            projector = Projector(
                expression + Function(space), function, solver_parameters=direct, constant_jacobian=False
            )
            return lambda: projector.project().dat.data_ro
        interpolator = get_interpolator(interpolate(expression, space))
        return lambda: interpolator.assemble(tensor=function).dat.data_ro

    return Evaluator(prepare)
