"""Newton–CG where J has kinks. If its steps stall on them, they are rounded, ever more narrowly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.errors import ConvergenceError
from ..common.priors import Prior
from ..common.tolerances import FEASIBLE, GAP
from . import newton_cg
from .history import History
from .metric import Metric

#: Kinks are first rounded over this share of the state's range, and each round narrows that by `NARROWING`.
WIDEST, NARROWING = 0.1, 4.0
#: Steps have stalled on the kinks if so many are not enough.
MOST_SHARP_STEPS = 40


@dataclass(eq=False)
class _Rounded:
    """A `reduced` problem whose kinks are rounded over some `widths`. It remembers its `last` point."""

    reduced: Any
    prior: Prior
    last: Any
    widths: np.ndarray | None = None

    def attempt(self, x: np.ndarray, near: Any = None) -> Any:
        trial = self.reduced.attempt(x, near, self.widths)
        self.last = trial or self.last
        return trial


def minimise(reduced: Any, start: Any, metric: Metric, history: History) -> Any:
    """Return a minimum of the caller's own J."""
    if not start.model.has_kinks:
        return newton_cg.minimise(reduced, start, metric, history)
    problem = _Rounded(reduced, reduced.prior, start)
    try:
        return newton_cg.minimise(problem, start, metric, history, MOST_SHARP_STEPS)
    except ConvergenceError:
        history.require_another()
    point: Any = problem.last
    share, last_value = WIDEST, np.inf
    while share > FEASIBLE / 100:
        ranges = np.array(point.trajectory.scales.ranges)
        problem.widths = share * np.where(ranges > 0, ranges, 1)
        point = newton_cg.minimise(problem, reduced.at(point.x, point.states, problem.widths), metric, history)
        sharp = reduced.at(point.x, point.states)
        if abs(sharp.value - last_value) <= GAP * sharp.size:
            return sharp
        share, last_value = share / NARROWING, sharp.value
    raise ConvergenceError(
        f"The solve did not converge: its steps stall at a kink or a jump of {start.model.laws or 'state_cost'}; round "
        "it off."
    )
