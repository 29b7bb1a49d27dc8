"""One answer for all members of an ensemble, where each has done the whole work."""

import numpy as np

from ..results.record import Record


def agreed(record: Record) -> Record:
    """Return a record that each member has made by itself, with the first member's numbers in it."""
    members = record.members
    if members.count == 1:
        return record
    sizes = [abs(record.fields["state"].local_values(step)).sum() for step in range(len(record.times))]
    if not members.agree_on(
        np.array([*sizes, sum(map(abs, record.report.objective_parts.values()))]), rtol=1e-4, atol=1e-20
    ):
        raise ValueError("The members of ensemble differ in their arguments; give each the same problem.")
    for name in ("report", "signals", "standard_errors", "covariance", "logs", "held"):
        setattr(record, name, members.across.bcast(getattr(record, name)))
    for named in (record.estimates, record.gradient or {}):
        for name, value in named.items():
            if hasattr(value, "dat"):
                value.dat.data_wo[:] = members.across.bcast(value.dat.data_ro)
            else:
                named[name] = members.across.bcast(value)
    return record
