"""The numbers over time that actuators and sensors have, and their files."""

import csv
import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from ..common.collective import on_root
from ..common.paths import as_path, replacing

Named = dict[str, np.ndarray]
#: A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


@dataclass
class Signals:
    """Arrays by name. NaN is no bound or no target."""

    #: The actuators', by step.
    amplitudes: Named = field(default_factory=dict)
    lower_bounds: Named = field(default_factory=dict)
    upper_bounds: Named = field(default_factory=dict)
    prices: Named = field(default_factory=dict)
    #: One number for each that has such a limit.
    max_rates: Named = field(default_factory=dict)
    #: The sensors', by time.
    readings: Named = field(default_factory=dict)
    sensor_targets: Named = field(default_factory=dict)
    #: The logs', by reading.
    log_times: Named = field(default_factory=dict)
    log_targets: Named = field(default_factory=dict)
    #: What the state reads at the logs' times, where that is not linear between the steps.
    log_readings: Named = field(default_factory=dict)
    #: The sensors' bounds by step, and the pair that holds at the end.
    reading_lower_bounds: Named = field(default_factory=dict)
    reading_upper_bounds: Named = field(default_factory=dict)
    terminal_bounds: Named = field(default_factory=dict)
    #: By step, the state at the node that is nearest to its limit, and that limit.
    state_extremes: Named = field(default_factory=dict)
    state_limits: Named = field(default_factory=dict)

    def at_log(self, name: str, times: np.ndarray) -> np.ndarray:
        """Return what the state reads at a log's times, given those of the steps."""
        if name in self.log_readings:
            return self.log_readings[name]
        return np.asarray(np.interp(self.log_times[name], times, self.readings[name]))

    def to_json(self) -> dict[str, Any]:
        """Return lists, with None for NaN."""
        return {
            kind: {name: [None if np.isnan(x) else x for x in values.tolist()] for name, values in named.items()}
            for kind, named in vars(self).items()
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Signals":
        """Read those that a record has."""
        kinds = [kind.name for kind in dataclasses.fields(cls) if kind.name in record]
        return cls(**{kind: {name: np.array(values, float) for name, values in record[kind].items()} for kind in kinds})


def write_csv(signals: Signals, lumped: Named, times: np.ndarray, path: Any, comm: MPI.Comm) -> None:
    """Write a row for each time, with the amplitudes of the step that ends there, and the `lumped` components."""
    path = as_path(path)
    by_kinds = {"amplitude": signals.amplitudes, "reading": signals.readings, "component": lumped}
    kinds = [kind for kind, named in by_kinds.items() for _ in named]
    if not kinds:
        raise ValueError("write_csv writes amplitudes and readings, and there are none; give actuators or sensors.")
    names = ["time", *signals.amplitudes, *signals.readings, *lumped]
    titles = [name + f" ({kind})" * (names.count(name) > 1) for name, kind in zip(names[1:], kinds, strict=True)]
    header = ["time", *("'" * title.lstrip(" ").startswith(FORMULA_MARKS) + title for title in titles)]
    columns = [times.tolist(), *(["", *values.tolist()] for values in signals.amplitudes.values())]
    columns += [values.tolist() for values in (*signals.readings.values(), *lumped.values())]

    def write() -> None:
        # Excel reads UTF-8 only after a byte order mark, which other readers stumble over.
        encoding = "ascii" if "".join(header).isascii() else "utf-8-sig"
        with replacing(path) as draft, open(draft, "w", newline="", encoding=encoding) as file:
            csv.writer(file).writerows([header, *zip(*columns, strict=True)])

    on_root(comm, write)
