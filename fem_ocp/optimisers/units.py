"""Units in which a schedule's quadratic program has numbers of size one."""

from dataclasses import dataclass

import numpy as np

from ..common.actuators import Actuators
from ..common.stages import Change, Rows, Stages

#: PIQP stalls on unknowns whose unit J hardly notices. So a unit is at most this factor below one that J affords.
UNIT_RANGE = 1e3


@dataclass
class Units:
    """The sizes of J, of each Constant's change, of each actuator's amplitudes, and of the state's coordinates."""

    cost: float
    constants: np.ndarray
    amplitudes: np.ndarray
    states: np.ndarray

    @property
    def of_stage(self) -> np.ndarray:
        """The units of a stage's vector."""
        return np.concatenate([self.states, self.amplitudes, self.constants, self.amplitudes])

    def length(self, change: Change) -> float:
        """Return a change's largest entry, in these units."""
        constants = abs(change.constants / self.constants).max(initial=0)
        return float(max(constants, abs(change.amplitudes / self.amplitudes).max(initial=0)))


def choose_units(
    stages: Stages,
    hessian: np.ndarray,
    gradient: Change,
    rows: Rows,
    actuators: Actuators,
    now: Change,
    sizes: np.ndarray,
    cost: float,
) -> Units:
    """Return the amplitudes' present `sizes` and J's, or the larger ones that the next step is likely to reach."""
    count = stages.layout.constants
    lasting = stages.lasting_responses()
    curvature = abs(np.einsum("kia,kia->ka", lasting, hessian @ lasting)).sum(axis=0)
    with np.errstate(all="ignore"):
        restoring = _restoring_amplitudes(rows, lasting[:, :, count:], actuators)
        cost, amplitudes = _amplitude_units(
            gradient.amplitudes, curvature[count:], restoring, actuators, now.amplitudes, sizes, cost
        )
        affordable = np.fmin(cost / abs(gradient.constants), np.sqrt(cost / curvature[:count]))
    constants = np.fmin(np.where(now.constants, abs(now.constants), np.inf), affordable)
    constants = np.where((constants > 0) & (constants < np.inf), constants, 1)
    reach = (abs(lasting[:, stages.layout.state]) * np.append(constants, amplitudes)).max(axis=(0, 2))
    by_groups = np.zeros(stages.groups.max(initial=0) + 1)
    np.maximum.at(by_groups, stages.groups, reach)
    return Units(cost, constants, amplitudes, np.where(by_groups > 0, by_groups, 1)[stages.groups])


def _restoring_amplitudes(rows: Rows, lasting: np.ndarray, actuators: Actuators) -> np.ndarray:
    """Return the lasting amplitude with which each actuator would move the broken limits as far as they call for."""
    broken = rows.room < 0
    if not broken.any():
        return np.zeros(lasting.shape[2])
    gains = abs(np.einsum("ri,ria->ra", rows.vectors[broken], lasting[rows.stage[broken]])).max(axis=0)
    lower, upper = actuators.reachable
    return np.asarray(np.nan_to_num(np.fmin(-rows.room.min() / gains, (upper - lower).max(axis=0)), posinf=0))


def _amplitude_units(
    gradient: np.ndarray,
    curvature: np.ndarray,
    restoring: np.ndarray,
    actuators: Actuators,
    now: np.ndarray,
    sizes: np.ndarray,
    cost: float,
) -> tuple[float, np.ndarray]:
    """Return the unit of J, and the unit of each actuator's amplitudes."""
    lower, upper = actuators.reachable
    downhill = np.clip(now - len(now) * gradient / curvature, lower, upper) - now
    downhill = np.nan_to_num(downhill, posinf=0, neginf=0)
    restoring_costs = abs(gradient).sum(axis=0) * restoring + curvature * restoring**2
    cost = max(cost, min(restoring_costs[restoring_costs > 0], default=0))
    cost = cost or abs(gradient * downhill).sum() or 1.0
    affordable = np.fmin(cost / abs(gradient).min(axis=0), np.sqrt(cost / curvature))
    wanted = np.fmin(np.maximum(abs(downhill).max(axis=0), restoring), affordable)
    amplitudes = np.maximum(sizes, wanted)
    idle = np.nan_to_num(np.fmin(affordable, (upper - lower).max(axis=0)), posinf=0)
    amplitudes = np.where(amplitudes > 0, np.maximum(amplitudes, idle / UNIT_RANGE), idle)
    return float(cost), np.where(amplitudes > 0, amplitudes, 1)
