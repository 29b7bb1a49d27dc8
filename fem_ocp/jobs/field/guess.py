"""An earlier solution as the start of the all-at-once solver."""

from petsc4py import PETSc

from ...all_at_once.system.layout import ADJOINT, CONTROL, STATE
from ..guesses import Guess
from .assembly.loads import Loads


def load_guess(guess: Guess, loads: Loads, x: PETSc.Vec) -> None:
    """Set the all-at-once system's vector x to an earlier solution's fields."""
    system, rows, steps = loads.system, loads.rows, loads.samples.steps
    times = guess.stretched(steps)
    sources = (STATE, "state", system.gamma**0.5), (ADJOINT, "adjoint", 1.0), (CONTROL, "control", system.gamma)
    with system.layout.write(x) as fields:
        for field, name, factor in sources[: system.layout.fields]:
            by_steps = rows.by_steps(steps.count)
            series = getattr(guess.solution, name)
            whole = None if steps.has_times(times) else steps.interpolated(times, guess.field(name))
            for row, step in zip(by_steps, loads.members.share(steps.count + 1), strict=True):
                row[:] = (guess.reorder(series.local_values(step)) if whole is None else whole[step])[rows.kept]
                if field == STATE and step == 0:
                    row *= 0  # the initial state is given, and is no unknown of the system
            levels = system.scheme.to_levels(rows.gathered(by_steps, steps.count))
            rows.kernels.transpose(levels, fields[:, field], factor)
        fields[rows.is_fixed, :CONTROL] = 0
