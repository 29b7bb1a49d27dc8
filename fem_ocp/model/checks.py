"""What is wrong with a problem's arguments, and shows only in its model."""

import numpy as np
from firedrake import Function

from ..data.device_data import actuator_key, sensor_key
from ..data.histories import MEAN_ROUGHNESS
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..data.statement import FALLING_ENTHALPY, LAWS
from ..forms.assemblers import set_values
from ..forms.derivatives import STATE
from ..stepping.model import Model
from ..stepping.sums import Bound
from ..stepping.terms import Inputs
from ..time.grid import Grid
from ..time.steps import Instant
from .equation import EquationBuilder, Rows, rows_of, stored_in_enthalpy
from .library import Library
from .limits import nodal_bounds
from .posing import Posing
from .switches import refuse_switches

#: An unknown Function is moved by this share of its values, to see whether any sample follows them.
NUDGE = 1e-3
NOT_FINITE = "{name} is NaN or infinite somewhere{when}; give finite values on the whole mesh."


def _snapshots(posing: Posing) -> list[Snapshot]:
    samples = posing.samples
    return [each for name in samples for each in samples.distinct(name) if isinstance(each, Snapshot)]


def is_read(posing: Posing, variable: object) -> bool:
    """Return whether any argument reads an unknown or a dial."""
    in_forms = any(variable is other for each in _snapshots(posing) for other in each.variables)
    return in_forms or (not isinstance(variable, Function) and posing.readers.reads(variable))


def is_design_choice(posing: Posing, name: str) -> bool:
    """Return whether an unknown Constant is chosen with a schedule, for the price, time or limits that it sets."""
    statement = posing.statement
    if not statement.actuators or name not in statement.unknowns:
        return False
    constant, place = statement.unknowns[name].value, posing.unknowns.places[name]
    sets_limit = any(
        "bounds" in each.name or "max_rate" in each.name for each in posing.data if constant in each.variables_read
    )
    return sets_limit or constant in posing.readers.stretch_time or bool(posing.unknowns.prior.price[place].any())


def check_variables(posing: Posing) -> None:
    """Refuse dials and unknowns that are read where they cannot be followed."""
    statement = posing.statement
    for name, dial in statement.dials.items():
        # Before the first step, and in a simulation's amplitudes, a dial is just a number.
        for each in (each for each in posing.data if dial in each.variables_read):
            if not each.name.endswith(".previous") and not each.name.startswith("control["):
                raise ValueError(
                    f"actuators[{name!r}] is a Constant whose value {each.name} takes, as float() and a DirichletBC "
                    "do, so it cannot follow the steps. Use it in UFL in a term, or give an Actuator(DirichletBC)."
                )
        if not any(dial is other for each in _snapshots(posing) for other in each.variables):
            raise ValueError(f"actuators[{name!r}] is a Constant that no term reads; use that very object in one.")
    logs = [name for name, each in statement.sensors.items() if each.times is not None]
    if logs and posing.readers.stretch_time:
        raise ValueError(
            f"{sensor_key(logs[0], 'times')} makes a log, whose times cannot stretch with an unknown final_time; "
            "give a target for each step, or a callable of t."
        )


def check_differentiable(posing: Posing) -> None:
    """Refuse unknowns by which J has no derivative."""
    refuse_jumps_in_time(posing, posing.present)
    for name, variable in posing.by_name.items():
        value = posing.statement.unknowns[name].value
        refuse_switches(posing, name)
        if isinstance(value, Function):
            _refuse_values_of_function(posing, name)
        elif posing.readers.reads(value):
            posing.least_size(variable.symbol)


def _refuse_values_of_function(posing: Posing, name: str) -> None:
    x = posing.present.copy()
    values = x[posing.by_name[name].place]
    values += NUDGE * np.where(values, values, 1)
    posing.unknowns.assign(x)
    try:
        others = posing.sample(posing.data)
        is_same = others.resemble(posing.samples)
    except (ValueError, ArithmeticError):
        is_same = False
    finally:
        posing.unknowns.assign(posing.present)
    if not posing.library.numbering.all(is_same):
        raise ValueError(
            f"unknowns[{name!r}] is a Function that is read where it cannot be differentiated: in a Dirichlet value or "
            "a bound, or through its values. Use it in UFL in a coefficient, a term, a target or the initial state."
        )


def check_model(posing: Posing, model: Model) -> None:
    """Refuse measures and actuators without effect, and an enthalpy that does not rise."""
    _require_free_nodes(posing.library, posing.samples, posing.rows, model.equation.inputs)
    names = posing.assembled(posing.present).equation.names
    _require_effective_actuators(posing, model)
    _require_rising_enthalpy(posing, model, names)


def check_coefficients(library: Library, samples: Samples) -> None:
    """Refuse what is wrong in the first step of a control field's coefficients and bounds."""
    statement, numbering = library.statement, library.numbering
    rows = rows_of(library, samples)
    grid = Grid(statement.scheme, samples.steps)
    builder = EquationBuilder(library, samples, rows, False, {})
    for each in builder.summands(grid):
        jacobian = each.term.derivative(STATE) if id(each.term) in builder.names else None
        matrix = jacobian.at_zero(each.inputs) if jacobian else None
        if matrix is not None and not numbering.all(np.isfinite(matrix.sum())):
            raise ValueError(NOT_FINITE.format(name=builder.names[id(each.term)], when=""))
    _require_free_nodes(library, samples, rows, {})
    for component in statement.by_components("control_bounds"):
        acts = library.touched(component, samples.history(component.key("control_measure")), {}) & numbering.is_owned
        nodes = np.flatnonzero(acts[numbering.components[component.index]])
        first = grid.places(np.array([1]), grid.scheme.standing)
        nodal_bounds(library, samples, component.key("control_bounds"), component, nodes, grid, first)


def _require_free_nodes(library: Library, samples: Samples, rows: Rows, inputs: Inputs) -> None:
    """Refuse a measure that touches Dirichlet nodes only."""
    numbering, is_fixed = library.numbering, rows.fixed
    if not numbering.sum(np.count_nonzero(is_fixed)):
        return
    for each in library.statement.components:
        entries = numbering.components[each.index]
        is_free = ~is_fixed[entries]
        for name in (each.key("target_measure"), each.key("control_measure")):
            if name not in samples:
                continue
            is_touched = library.touched(each, samples.history(name), inputs)[entries]
            if numbering.sum(is_free.sum()) and not numbering.sum((is_free & is_touched).sum()):
                raise ValueError(
                    f"{name} is empty or touches Dirichlet nodes only, so it would have no effect; choose another "
                    "region, take its boundary out of bcs, or use dS for a line inside the mesh."
                )


def _require_effective_actuators(posing: Posing, model: Model) -> None:
    """Refuse a shape whose load is not finite, or is zero in all steps whatever the variables."""
    statement, numbering, start = posing.statement, posing.library.numbering, model.first_guess
    for name, variable in zip(statement.actuators, posing.variables.amplitudes, strict=True):
        slope = model.equation.derivative(variable.symbol)
        if name in statement.dials or any(each.term.reads(STATE) for each in slope.summands):
            continue
        nodes = range(1, 1 + len(model.grid.scheme.nodes) if slope.is_steady_load else model.grid.size)
        sizes = (numbering.sum(abs(slope.residual(node, start, start)).sum()) for node in nodes)
        reads_unknowns = any(each.term.reads(other.symbol) for each in slope.summands for other in posing.variables)
        first_size = next(filter(None, sizes), None)
        has_effect = reads_unknowns if first_size is None else 0 < first_size < np.inf
        if not has_effect:
            raise ValueError(
                f"{actuator_key(name, 'shape')} is NaN or infinite somewhere, or has no effect since it is zero "
                "wherever no other condition holds the state; give a finite one that is not."
            )


def _require_rising_enthalpy(posing: Posing, model: Model, names: dict[int, str]) -> None:
    """Refuse an enthalpy whose slope is not positive at the start. `names` has each term's argument."""
    numbering, pattern = posing.library.numbering, model.discretisation.pattern
    values = np.zeros(pattern.size)
    for each in model.equation.bound():
        if names.get(id(each.term)) == "enthalpy" and each.fraction and (jacobian := each.term.derivative(STATE)):
            values += jacobian.at(1, model.first_guess, each.inputs)
    # A given entry has no equation, and SUPG leaves it no capacity at an inlet.
    diagonal = np.where(model.given_later, 1.0, numbering.consistent(values[pattern.diagonal]))
    parts = [
        diagonal[numbering.components[each.index]] for each in stored_in_enthalpy(posing.statement, posing.samples)
    ]
    if not numbering.all(all(((part > 0) & (part < np.inf)).all() for part in parts)):
        raise ValueError(FALLING_ENTHALPY)


def refuse_jumps_in_time(posing: Posing, x: np.ndarray) -> None:
    """Refuse a free final time that would move the steps across a jump of a callable, where J has no derivative."""
    if not posing.readers.stretch_time:
        return
    samples = posing.assembled(x).samples
    for name in sorted(samples.varying):
        history = samples.history(name)
        acts_by_mean = history.means is not None or posing.scheme.is_adaptive and name.endswith(".price")
        if acts_by_mean or name.startswith("control["):
            continue
        try:
            survey = history.survey(MEAN_ROUGHNESS)
        except Exception:  # a fixed scheme needs no values between the steps
            continue
        for time in survey.jumps if survey else ():
            raise ValueError(
                f"{name} jumps at t = {time:.6g}, and final_time is an unknown, which would move the steps across it. "
                "Give the jump a ramp, as a Table has, or give a sequence, which stretches with the steps."
            )


def blame_data(posing: Posing, model: Model, x: np.ndarray) -> None:
    """Raise if an argument is NaN or infinite even at the initial state."""
    assembled = posing.assembled(x)
    named: list[tuple[str, Bound]] = [
        (assembled.equation.names.get(id(each.term), ""), each) for each in model.equation.bound()
    ]
    arguments = {"tracking": "target", "terminal": "terminal_target", "state cost": "state_cost", "control": "control"}
    named += [(arguments[part], each) for part, cost in model.costs.items() for each in cost.bound()]
    is_mine = np.isin(model.grid.step, posing.samples.members.share(posing.statement.steps + 1))
    for node in np.flatnonzero(is_mine).tolist():
        for name, (term, weights, _, rows, inputs) in named:
            if not (name and weights[node]):
                continue
            values = term.at(node, model.first_guess, inputs)
            if posing.library.numbering.all(np.isfinite(values if rows is None else values[rows]).all()):
                continue
            if name in LAWS:
                raise ValueError(
                    f"{name} or a derivative is NaN or infinite at the start, which is initial_state at all times or "
                    "else initial_guess; give a start at which it is finite and smooth."
                )
            varies = any(each.startswith(name) for each in assembled.samples.varying)
            when = f" at t = {model.grid.times[node]:g} (step {model.grid.step[node]})" if varies else ""
            raise ValueError(NOT_FINITE.format(name=name, when=when))


def check_laws_again(posing: Posing, state: np.ndarray) -> None:
    """Call the laws again with the final state. What they read behind UFL's back would now show."""
    statement, first = posing.statement, posing.assembled(posing.unknowns.present()).samples
    laws = [each for each in posing.data if each.name in LAWS]
    if not laws or any(each.is_setter for each in posing.data):
        return
    set_values(statement.y, state[posing.library.numbering.stored])
    for each in laws:
        each.refresh()
        again = each.at(Instant(first.last, 1.0, float(first.step_times[-1])))
        if not posing.library.numbering.all(again.resembles(first[each.name][first.last])):
            raise ValueError(
                f"{each.name} gives another form when it is called again, with the final state. Let it depend on y "
                "only through UFL, and on nothing that changes between calls."
            )
