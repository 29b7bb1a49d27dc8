"""A simulation: time stepping from the initial state, or shooting if time is periodic."""

import numpy as np

from .model import Model
from .shooting import shoot
from .solver import Solvers
from .stepper import Trajectory, step_through


def simulate(model: Model, solvers: Solvers, tolerance: float, near: np.ndarray | None = None) -> Trajectory:
    """Solve each step to a `tolerance`, relative to the state's range. `near` holds a similar trajectory's states."""
    with np.errstate(all="ignore"):
        if model.is_periodic:
            return shoot(model, solvers, tolerance, near)
        return step_through(model, solvers, tolerance, near)
