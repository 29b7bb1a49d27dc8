"""The schemes, as tables.

A sub-step of length τ has one or two nodes. The equation of each node joins its state to the last node's:

    E(yᵏ) − E(yᵏ⁻¹) + Σ weight · τ · F(a state between the two, a time between the two) = 0.

So every node is an ordinary step between two points, whatever the scheme.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple


class Rule(NamedTuple):
    """Where a term counts. It has a weight for each node of a sub-step.

    The state is taken at the fraction `state` of the way from the last node, and the data at the fraction `data`.
    """

    weights: tuple[float, ...]
    state: float
    data: float


@dataclass(frozen=True)
class Scheme:
    """A scheme's table.

    Attributes
    ----------
    nodes
        Where the nodes lie, as fractions of the sub-step.
    fluxes
        The rules for F. The first says which state stands for a node's equation.
    forcings
        The rules for the source and the load, where they vary.
    integral
        The rule for J's integrals.
    local_error
        The weights of the nodes' changes of E in an estimate of the error. A fixed scheme has none.
    counts_last_step
        Whether J's integrals do.
    """

    name: str
    nodes: tuple[float, ...]
    fluxes: tuple[Rule, ...]
    forcings: tuple[Rule, ...]
    integral: Rule
    local_error: tuple[float, ...] = ()
    counts_last_step: bool = True

    @property
    def is_adaptive(self) -> bool:
        """Whether the steps are divided according to their error."""
        return bool(self.local_error)

    @property
    def standing(self) -> float:
        """The fraction of the way from the last node at which the state stands for a node's equation: θ."""
        return self.fluxes[0].state

    @property
    def is_centred(self) -> bool:
        """Whether a step's mean state stands for it, so that the state at its start acts too."""
        return self.standing < 1

    def restarted(self) -> "Scheme":
        """Return the scheme for algebraic components, whose values at the end of one step say nothing of the next.

        A centred scheme gets a node at the start of each step, where they are solved for again.
        """
        if not self.is_centred:
            return self

        def later(rule: Rule) -> Rule:
            return rule._replace(weights=(0.0, *rule.weights))

        fluxes, forcings = (tuple(map(later, rules)) for rules in (self.fluxes, self.forcings))
        return replace(self, nodes=(0.0, *self.nodes), fluxes=fluxes, forcings=forcings, integral=later(self.integral))


_AT_END = Rule((1.0,), state=1.0, data=1.0)
_IN_MIDDLE = Rule((1.0,), state=0.5, data=0.5)
_TRAPEZIUM = Rule((0.5,), state=0.5, data=1.0), Rule((0.5,), state=0.5, data=0.0)

FULL_BACKWARD_EULER = Scheme("backward-euler-full", (1.0,), (_AT_END,), (_AT_END,), _AT_END)
#: The paper's scheme.
BACKWARD_EULER = replace(FULL_BACKWARD_EULER, name="backward-euler", counts_last_step=False)
CRANK_NICOLSON = Scheme("crank-nicolson", (1.0,), (_IN_MIDDLE,), _TRAPEZIUM, _IN_MIDDLE)

#: Alexander's SDIRK2 (1977) is L-stable and stiffly accurate, and both stages have the matrix C + gτK.
_G = 1 - 0.5**0.5
_STAGES = Rule((_G, _G), state=1.0, data=1.0), Rule((0.0, 1 - 2 * _G), state=0.0, data=0.0)
SDIRK2 = Scheme(
    name="adaptive",
    nodes=(_G, 1.0),
    fluxes=_STAGES,
    forcings=_STAGES,
    integral=Rule((1 - _G, _G), state=1.0, data=1.0),
    local_error=(-(1 - _G) / _G, 1.0),  # their sum is gτ (F(Y) − F(y₁))
)

SCHEMES = {each.name: each for each in (SDIRK2, BACKWARD_EULER, FULL_BACKWARD_EULER, CRANK_NICOLSON)}
