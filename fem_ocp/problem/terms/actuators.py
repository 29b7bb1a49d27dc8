"""Actuators, from UFL to the system's rows and levels."""

from collections.abc import Collection, Iterable

import numpy as np

from ...common.collective import raised_everywhere
from ...solvers.schedules.dials import Dials
from ...solvers.schedules.ports import Inputs
from ..assembly.loads import Loads
from ..data.arguments import BoundaryValues
from ..data.device_data import actuator_key, history


def dials(names: Iterable[str], loads: Loads, gamma: float) -> Dials:
    """Return the actuators' prices and limits, which must leave some amplitudes."""
    names, system = list(names), loads.system
    lower, upper, price, rate_weight, max_rate = (
        np.column_stack([history(loads.samples, actuator_key(name, part))[1:] for name in names])
        for part in ("bounds[0]", "bounds[1]", "price", "rate_weight", "max_rate")
    )
    keys = [actuator_key(name, "previous") for name in names]
    previous = np.array([loads.samples.first(key).value if key in loads.samples else np.nan for key in keys])
    found = Dials(system.steps, gamma, lower, upper, price, rate_weight[0], max_rate[0], previous)
    for (low, high), cause in (
        ((lower, upper), "has a lower bound above the upper one at t = {:g}; give (lower, upper)"),
        (
            found.reachable,
            "changes faster around t = {:g} than max_rate can follow from previous on; raise that, or widen them",
        ),
    ):
        for step, number in np.argwhere(low - high > 1e-12 * np.minimum(abs(low), abs(high))):
            raise ValueError(f"{actuator_key(names[number], 'bounds')} {cause.format(system.times[step + 1])}.")
    return found


def inputs(names: Collection[str], loads: Loads, bilinear: Collection[str]) -> Inputs:
    """Return the actuators' shapes. Where two give values to one node, the later one holds."""
    keys, rows = [actuator_key(name, "shape") for name in names], loads.rows
    is_value = np.array([isinstance(loads.samples.first(key), BoundaryValues) for key in keys], bool)
    shapes, is_taken = [], np.zeros(len(rows.mine), bool)
    for key, gives_values in zip(keys[::-1], is_value[::-1], strict=True):
        if gives_values:
            condition = loads.samples.first(key)
            is_mine = np.isin(rows.mine, condition.all_nodes) & ~is_taken
            shape = np.where(is_mine, loads.kernels.interpolate(condition.values[0])[rows.mine], 0)[:, None]
            is_taken |= is_mine
        elif key in (actuator_key(name, "shape") for name in bilinear):
            shape = np.ones((len(rows.mine), 1))  # until there is a state
        else:
            shape = _load(key, loads)
            shape[rows.is_driven] = 0
        if not 0 < loads.system.comm.allreduce(abs(shape).sum()) < np.inf:
            raise ValueError(
                f"{key} is NaN or infinite somewhere, or has no effect since it is zero wherever no other condition "
                "holds the state; give a finite one that is not."
            )
        shapes.append(shape)
    return Inputs(shapes[::-1], is_value, rows.is_driven, [k for k, name in enumerate(names) if name in bilinear])


def _load(key: str, loads: Loads) -> np.ndarray:
    rows, samples, steps = loads.rows, loads.samples, loads.system.scheme.steps
    if key not in samples.varying:
        return np.array(loads.kernels.load(samples.first(key))[rows.mine, None])
    by_steps = rows.by_steps(steps)
    with raised_everywhere(loads.members.across):
        for row, step in zip(by_steps, loads.members.share(steps + 1), strict=True):
            row[:] = loads.kernels.load(samples[key][step])[rows.kept]
    return rows.to_levels(rows.gathered(by_steps, steps), np.empty((len(rows.mine), steps)))
