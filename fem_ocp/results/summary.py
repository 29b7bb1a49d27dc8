"""What printing a solution shows."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import chdtr, chdtrc

from .record import LogMisfit, Record, Report
from .schedule_summary import schedule_rows

#: χ² is doubted if noise would give one so large, or so small, less often than this.
UNLIKELY = 1e-3


def summary(record: Record) -> str:
    """Return the text. All ranks must call it."""
    report, residuals = record.report, record.report.residuals
    parts = " + ".join(f"{value:.6g} ({name})" for name, value in report.objective_parts.items())
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in report.seconds.items())
    work = str(report.iterations)
    if report.newton_steps and (report.cycles or report.newton_steps != report.iterations):
        work += f" in {report.newton_steps} Newton step{'s' * (report.newton_steps > 1)}"
    if report.cycles:
        work += f", {report.cycles} multigrid cycles"
    if residuals[0] and report.iterations:
        work += f", residual reduced by {residuals[-1] / residuals[0]:.1e}"
    rows = [
        ("objective", f"{sum(report.objective_parts.values()):.6g} = {parts}"),
        *_time_error(report),
        *([("method", report.method)] if report.method else []),
        ("iterations", work),
        ("time", f"{sum(report.seconds.values()):.2f} s: {phases}"),
        *(("estimate", f"{name} = {_described(record, name)}") for name in record.estimates),
        *(schedule_rows(record) if record.signals.amplitudes else ()),
        *_correlations(record),
        *(_chi_squared(record.logs, bool(record.standard_errors)) if record.logs else ()),
    ]
    title = (
        f"{_job(record)} on {record.V.dim():,} nodes x {len(record.times) - 1} steps "
        f"({report.scheme}), gamma = {report.gamma:g}"
    )
    return "\n".join([title, *(f"  {label:11} {text}" for label, text in rows)])


def _time_error(report: Report) -> Iterator[tuple[str, str]]:
    if report.time_error is not None:
        yield "time error", f"{report.time_error:.1e} of the state's range, with {report.sub_steps:,} sub-steps"


def _job(record: Record) -> str:
    if record.report.job == "simulation":
        return "Simulation"
    return "Fit" if record.report.job == "fit" and not record.signals.amplitudes else "Optimal control"


def _described(record: Record, name: str) -> str:
    if isinstance(value := record.estimates[name], float):
        if name in record.held:
            return f"{value:.6g}, held by its bound"
        error = record.standard_errors.get(name)
        # A Constant that is chosen with a schedule, as a final time is, is no estimate from data.
        is_chosen = bool(record.signals.amplitudes) and error == np.inf
        return f"{value:.6g}" if error is None or is_chosen else f"{value:.6g} ± {error:.2g}"
    values = value.dat.data_ro
    ends = np.array(value.comm.allgather([values.min(initial=np.inf), values.max(initial=-np.inf)]))
    return f"a Function from {ends[:, 0].min():.6g} to {ends[:, 1].max():.6g}"


def _correlations(record: Record) -> Iterator[tuple[str, str]]:
    errors = list(record.standard_errors.items())
    for first, second in combinations(range(len(errors)), 2):
        product = errors[first][1] * errors[second][1]
        covariance = record.covariance[first, second]
        if 0 < product < np.inf and np.isfinite(covariance):
            yield "correlation", f"{errors[first][0]} and {errors[second][0]}: {covariance / product:+.3f}"


def _chi_squared(logs: LogMisfit, has_errors: bool) -> Iterator[tuple[str, str]]:
    freedom = logs.count - logs.free
    if freedom <= 0:
        yield (
            "reduced χ²" if logs.is_weighted else "noise",
            f"none, since {logs.count} readings leave no degree of freedom",
        )
        return
    if not logs.is_weighted:
        yield "noise", f"{logs.reduced**0.5:.3g}, estimated from the misfit over {freedom} degrees of freedom"
        return
    yield "reduced χ²", f"{logs.reduced:.3g} (chi-squared {logs.squares:.4g} over {freedom} degrees of freedom)"
    if chdtrc(freedom, logs.squares) < UNLIKELY:
        cause = "Either the model is wrong, or the weights are above 1/σ²"
        errors = f" and the standard errors about {logs.reduced**0.5:.2g} times too small" * has_errors
        yield "warning", f"χ² is too large for noise. {cause}{errors}."
    elif chdtr(freedom, logs.squares) < UNLIKELY:
        yield "warning", "χ² is too small for noise. Either the data have none, or the weights are below 1/σ²."
