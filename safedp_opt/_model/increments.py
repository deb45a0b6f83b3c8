"""What each outcome adds to a total whose tail is asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from safedp_opt._model.counters import Counter
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.meant import common_unit, snapped
from safedp_opt._model.request import amounts_named
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Increments:
    steps: Floats
    """By outcome, in the order of `moves_of`."""
    ends: Floats
    """By state: the terminal amount of a run that ends there."""

    @cached_property
    def distinct(self) -> Floats:
        """The positive amounts, in rising order."""
        amounts = np.unique(np.append(self.steps, self.ends))
        return amounts[amounts > 0]

    def exact_counter(self, name: str) -> Counter:
        return Counter(name, common_unit(self.distinct))


_KNOWN: WeakKeyDictionary[Indexed, dict[str, Increments]] = WeakKeyDictionary()


def moves_of(mdp: Indexed) -> Transitions:
    """The model's outcomes, in the order of their pairs."""
    return mdp.own_outcomes.moves if mdp.own_outcomes else Transitions.of(mdp.transitions)


def offsets_of(moves: Transitions) -> Ints:
    """The outcomes of pair k are those from `offsets[k]` to `offsets[k + 1]`."""
    return np.append(0, np.bincount(moves.pairs, minlength=moves.pair_count).cumsum())


def by_outcome(mdp: Indexed, name: object) -> Floats:
    """The amounts of `cost` or a resource, for each of `moves_of`."""
    if (outcomes := mdp.own_outcomes) is None:
        return amounts_named(mdp, name).repeat(np.diff(mdp.transitions.indptr))
    return amounts_named(replace(mdp, cost=outcomes.cost, resources=outcomes.resources), name)


def increments(mdp: Indexed, name: str) -> Increments:
    """Refuses the totals that cannot be counted. A name such as a+b is the sum of a JANI reward's parts."""
    known = _KNOWN.setdefault(mdp, {})
    if name not in known:
        is_sum = name not in mdp.amounts and all(part in mdp.amounts for part in name.split("+"))
        parts = name.split("+") if is_sum else [name]
        found = Increments(
            snapped(by_outcome(mdp, tuple(parts))), snapped(mdp.terminal_cost * (name == "cost"))
        )
        _require_countable(mdp, name, parts, found)
        known[name] = found
    return known[name]


def _require_countable(mdp: Indexed, name: str, parts: list[str], found: Increments) -> None:
    if mdp.discount < 1:
        raise ModelError(
            f"the total of {quoted(name)} is discounted, and the tail of a discounted total is not "
            "supported. Pass --discount 1 (discount=1), with a --horizon if runs do not end."
        )
    if found.steps.min(initial=0) < 0 or found.ends.min() < 0:
        if found.ends.min() < 0:
            place = f"at the end in state {quoted(mdp.states[int(found.ends.argmin())])}"
        else:
            place = f"at {mdp.pair_name(int(moves_of(mdp).pairs[found.steps.argmin()]))}"
        raise ModelError(
            f"{quoted(name)} is negative {place}, and a tail needs a total that never falls. Within a "
            "horizon, add one constant to every step; or keep gains and losses as two amounts."
        )
    means = [mdp.resources.get(each, mdp.cost) for each in mdp.only_means]
    if any(np.array_equal(amounts_named(mdp, part), lost) for part in parts for lost in means):
        raise ModelError(
            f"{quoted(name)} depends on the outcome, but the file gives only each action's mean, which does "
            "not decide a tail. Give the model as a table, as JSON, or as UMB with rewards on its branches."
        )
