"""The sub-steps that the data call for, before any state is known."""

import numpy as np

from ..data.device_data import sensor_key
from ..data.samples import Samples
from ..data.statement import Statement
from ..data.time_data import When
from ..time.steps import SubSteps

#: Within a sub-step, a callable may be this many tolerances of its range from a straight line.
ROUGHNESS = 20
#: A log's reading within this share of T after a jump counts as being at the jump.
AT_JUMP = 1e-10


def resolving(statement: Statement, samples: Samples, sub_steps: SubSteps) -> SubSteps:
    """Return sub-steps with further ends at the callables' jumps and corners, and wherever those bend."""
    steps = samples.steps
    roughness = ROUGHNESS * statement.tolerance()
    histories = [samples.history(name) for name in samples if name in samples.varying]
    acting = [
        each
        for each in histories
        if each.data.when is not When.HELD and not each.data.name.startswith("control_bounds")
    ]
    jumps = [steps.times[:1]]
    for survey in filter(None, (each.survey(roughness) for each in acting)):
        sub_steps = survey.resolving(sub_steps, steps, roughness)
        jumps.append(survey.jumps)
    if statement.actuators or any(each.data.is_sequence and not each.data.is_linear_sequence for each in acting):
        jumps.append(steps.times)
    return _before_first_readings(statement, samples, sub_steps, np.concatenate(jumps))


def _before_first_readings(statement: Statement, samples: Samples, sub_steps: SubSteps, jumps: np.ndarray) -> SubSteps:
    """Return sub-steps of which none has a log's reading within it and a jump at its start.

    A reading is interpolated from its sub-step's nodes, and a state that follows a jump at once would spoil that.
    """
    keys = [sensor_key(name, "times") for name in statement.sensors]
    stamps = np.sort(np.concatenate([[np.inf], *(samples.first(key).value[0] for key in keys if key in samples)]))
    gap = AT_JUMP * samples.steps.final_time
    while True:
        edges = sub_steps.edges(samples.steps)
        first = np.minimum(np.searchsorted(edges, jumps + gap) - 1, len(sub_steps) - 1)
        has_reading = stamps[np.searchsorted(stamps, edges[first] + gap)] < edges[first + 1] - gap
        if not has_reading.any():
            return sub_steps
        sub_steps = sub_steps.halved(np.isin(np.arange(len(sub_steps)), first[has_reading]))
