"""Units in which a quadratic program's unknowns and objective have size one, whatever the caller's are."""

import numpy as np

from .dials import Dials

#: A unit is at least this fraction of an actuator's largest amplitude so far, or one would follow zero down for ever.
SMALLEST = 1e-8


class Units:
    """The units of one solve. J's is the most that any actuator calls for, and each actuator's costs that much."""

    def __init__(self, dials: Dials) -> None:
        self._dials, self._largest = dials, np.zeros(dials.price.shape[1])

    def choose(
        self, amplitudes: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, effects: np.ndarray, violation: float
    ) -> tuple[np.ndarray, float]:
        """Return a unit for each actuator, and one for a step's share of J.

        `effects`, of a unit amplitude on the bounded state, and `violation` are fractions of the state's size.
        """
        (lower, upper), count = self._dials.reachable, len(effects)
        self._largest = np.maximum(self._largest, abs(amplitudes).max(axis=0))
        present, slope = np.maximum(abs(amplitudes).max(axis=0), SMALLEST * self._largest), abs(gradient).max(axis=0)
        curvature = np.array([abs(hessian[i::count, i::count]).sum(axis=1).max() for i in range(count)])

        def cost(size: np.ndarray) -> np.ndarray:
            size = np.nan_to_num(size, posinf=0)
            return np.asarray(slope * size + curvature * size**2)

        with np.errstate(divide="ignore", invalid="ignore"):
            most = np.fmin(1 / effects, (upper - lower).max(axis=0))
            most[most == 0] = np.inf
            downhill = np.nan_to_num(gradient / curvature, posinf=np.inf, neginf=-np.inf)
            wanted = np.fmin(abs(np.clip(amplitudes - downhill, lower, upper) - amplitudes).max(axis=0), most)
            # The cheapest actuator will mend a violation.
            mending = cost(violation * most)
            unit = max(cost(present).max(), cost(wanted).max(), min(mending[mending > 0], default=0))
            alike = np.fmin(np.fmin(unit / slope, np.sqrt(unit / curvature)), most) if unit else most
        sizes = np.maximum(present, np.nan_to_num(alike, posinf=0))
        sizes[sizes == 0] = 1
        return sizes, float(unit or cost(sizes).max() or 1)
