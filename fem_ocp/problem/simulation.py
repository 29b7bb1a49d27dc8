"""The equation under a control that the caller gives."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from firedrake import Function

from ..common.collective import raised_everywhere
from ..results.solution import Solution, record_of
from ..solvers.krylov import KrylovSolver
from ..system.layout import ADJOINT
from .assembly.recovery import Field
from .controls import Plantwise, Schedule
from .data import arguments
from .data.device_data import history, number
from .data.time_data import TimeData, When
from .guesses import Guess
from .statement import Statement
from .terms import actuators


def given_control(statement: Statement, control: Any) -> list[TimeData]:
    """Return the arguments in time that `simulate`'s control stands for."""
    if statement.unknowns and not statement.actuators:
        if control is not None and not isinstance(control, Solution):
            raise TypeError("control must be None or a solution, since a problem with unknowns has no control field.")
        return []
    if isinstance(control, Solution):
        if len(control.times) != statement.steps + 1 or not np.allclose(control.times, statement.times(), 1e-12, 0):
            raise ValueError("control is a solution at other times than this problem's; give a callable of t.")
        if (control.control is None) != bool(statement.actuators):
            raise ValueError("control is a solution with another kind of control; give one of a problem like this.")
        control = control.amplitudes if statement.actuators else _functions(control, statement)
    if not (names := list(statement.actuators)):
        return [statement.in_time("control", 0 if control is None else control, When.FORCING, arguments.expression)]
    control = dict.fromkeys(names, 0) if control is None else control
    if not isinstance(control, Mapping):
        raise TypeError(f"control must be a dict by the actuators' names, or a solution, not {type(control).__name__}.")
    if set(control) != set(names):
        raise ValueError(f"control has the names {list(control)}; give amplitudes for each of {names}, and no others.")
    return [statement.in_time(f"control[{name!r}]", control[name], When.STEPS, number) for name in names]


def _functions(solution: Solution, statement: Statement) -> list[Function]:
    """Return a control field at all times, such that the scheme's means are what acted in each step."""
    record, reorder = record_of(solution), Guess(solution, statement, "control").reorder
    values = np.array([reorder(record.fields["control"].values_at(step)) for step in range(len(record.times))])
    if record.report.control_is_averaged:
        acting = values[0].copy()
        for step in range(1, len(values)):
            values[step], acting = 2 * acting - values[step - 1], 2 * values[step] - acting
    functions = [Function(statement.V) for _ in values]
    for function, owned in zip(functions, values, strict=True):
        function.dat.data_wo[:] = owned
    return functions


class GivenSchedule(Schedule):
    """Amplitudes, whatever their limits."""

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        statement, samples = self.work.statement, self.loads.samples
        self._dials = actuators.dials(statement.actuators, self.loads, statement.numbers()[0])
        amplitudes = np.column_stack([history(samples, f"control[{name!r}]")[1:] for name in statement.actuators])
        return self._run(krylov, amplitudes, "the given control")


class GivenField(Plantwise):
    """A control field, which is integrated over its measure as the source is over the mesh."""

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        loads, system, rows, steps = self.loads, self.loads.system, self.loads.rows, self.loads.system.scheme.steps
        load = loads.integrated("control", loads.kernels.target, loads.samples.first("control_measure"))
        by_steps = rows.by_steps(steps)
        with raised_everywhere(loads.members.across):
            for row, step in zip(by_steps, loads.members.share(steps + 1), strict=True):
                for time, weight in system.scheme.stencil(step) if step else ():
                    row += weight * system.steps[step - 1] * (0 if load(time) is None else load(time))
        with system.layout.write(self.b) as fields:
            fields[:, ADJOINT] -= rows.gathered(by_steps, steps)[1:].T
        return self._run(krylov, np.zeros((steps, 0)), "the given control")

    def objective_parts(self) -> dict[str, float]:
        loads, scheme = self.loads, self.loads.system.scheme
        square, total = partial(self.work.misfit.square, loads.samples.first("control_measure")), 0.0
        for step in loads.members.share(scheme.steps + 1):
            if 0 < step <= scheme.paid_steps:
                ends = (loads.samples["control"][time] for time, _ in scheme.stencil(step))
                total += loads.system.steps[step - 1] * square(*ends)
        return {"control": float(self.work.statement.numbers()[0] / 2 * loads.members.across.allreduce(total))}

    def fields(self, adjoint: Field) -> dict[str, Field]:
        loads, acts = self.loads, np.isin(np.arange(self.loads.rows.nodes), self.loads.matrices.controlled)
        share = loads.members.share(loads.system.scheme.steps + 1)
        values = {step: np.where(acts, loads.kernels.interpolate(loads.samples["control"][step]), 0) for step in share}
        return {"control": values.__getitem__}
