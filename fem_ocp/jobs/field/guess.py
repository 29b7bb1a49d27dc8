"""An earlier solution as the start of the all-at-once solver."""

import numpy as np
from petsc4py import PETSc

from ...all_at_once.system.layout import ADJOINT, CONTROL, STATE
from ..guesses import Guess
from .setting import Setting


def load_guess(guess: Guess, setting: Setting, x: PETSc.Vec) -> None:
    """Set the all-at-once system's vector x to an earlier solution's fields."""
    system, rows, space, steps = setting.system, setting.rows, setting.space, setting.parts.model.grid.steps
    times = guess.stretched(steps)
    mine = np.searchsorted(rows.numbering.stored, rows.mine)
    sources = [
        (STATE, "state", setting.root / space.state_units),
        (ADJOINT, "adjoint", 1 / space.adjoint_units),
        (CONTROL, "control", system.gamma / space.adjoint_units),
    ]
    with system.layout.write(x) as fields:
        for field, name, factors in sources[: system.layout.fields]:
            values = guess.field(name, mine)
            if not steps.has_times(times):
                values = steps.interpolated(times, values)
            if field == STATE:
                values[0] = 0  # the initial state is given, and is no unknown of the system
            fields[:, field] = system.scheme.to_levels(values.T) * system.rows.by_rows(factors)[:, None]
        fields[rows.is_fixed, :CONTROL] = 0
