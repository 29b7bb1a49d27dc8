"""The adjoint at t₀ … t_N, as a solution reports it, from the multipliers of the nodes' equations."""

import numpy as np

from ..stepping.model import Model


def adjoint_at_times(model: Model, multipliers: np.ndarray) -> np.ndarray:
    """Return the adjoint at t₀ … t_N. It is zero where the state is given."""
    values = model.grid.adjoint_at_reports(multipliers)
    if model.is_periodic and not model.grid.scheme.is_centred:
        values[0] = values[-1] = values[0 if model.grid.scheme.is_adaptive else -1]
    return np.where(model.given_later, 0.0, values)
