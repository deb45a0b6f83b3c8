"""What a policy does on the user's own model, in the tables and arrays that results show."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from safedp_opt._markov import paths
from safedp_opt._markov.playing import Play
from safedp_opt._markov.process import whole_process
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Term
from safedp_opt._model.rules import PHASES, Rules
from safedp_opt._model.spent_columns import rounding_columns, spent_columns
from safedp_opt._model.types import Floats, Mask
from safedp_opt._results import tables
from safedp_opt._results.variables import with_variables
from safedp_opt._tolerances import SMALLEST_TOTAL

MOST_JSON_RULES = 2_000_000


def mean_probabilities(play: Play) -> Floats:
    """Return the probability of each pair. With memory, it is averaged over the visits to the state."""
    if not play.rules.has_memory:
        return probabilities_of(play.rules)
    return _normalise_by_state(play.mdp, play.plain.finite + play.plain.frequencies)


def probabilities_of(rules: Rules) -> Floats:
    """Return the probability of each pair, for a policy without memory."""
    return _normalise_by_state(
        rules.mdp, np.bincount(rules.pair, rules.probability, len(rules.mdp.cost)).astype(float)
    )


def _normalise_by_state(mdp: Indexed, amounts: Floats) -> Floats:
    """Scale `amounts` to sum to one in each state. A state in which all are zero gets a default action."""
    sums = np.bincount(mdp.pair_state, amounts)[mdp.pair_state]
    return np.asarray(np.divide(amounts, sums, out=_default_policy(mdp, sums == 0), where=sums > 0))


def _default_policy(mdp: Indexed, unvisited: Mask) -> Floats:
    """Return a policy that stops from every state from which any does; all zeros if no state is unvisited."""
    process, policy = whole_process(mdp), np.zeros(len(mdp.cost))
    if unvisited.any():
        stopping = paths.stopping_policy(process, np.ones(process.pairs))
        policy[np.where(stopping < 0, process.first[:-1], stopping)[mdp.is_running]] = 1
    return policy


def mean_visits(play: Play, long_run: bool = False) -> Floats:
    """Return each state's expected visits before a recurrent class, or its `long_run` frequency."""
    uses = play.plain.frequencies if long_run else play.discounted.finite
    return np.bincount(play.mdp.pair_state, uses, len(play.mdp.states)).astype(float)


def has_average(terms: Iterable[Term]) -> bool:
    return any(term.criterion == "average" for term in terms)


def shown_visits(play: Play, terms: Iterable[Term]) -> Floats:
    """Return the weight of each state in a plot.

    With an average, it is the long-run share of the steps, and transient states get only a tiny weight.
    """
    frequencies, visits = mean_visits(play, long_run=True), mean_visits(play)
    if not has_average(terms):
        return visits if play.stops else np.where(frequencies > 0, np.inf, visits)
    if not frequencies.any():
        return visits
    return np.where(frequencies > 0, frequencies, np.minimum(visits, SMALLEST_TOTAL))


def frequency_column(play: Play) -> dict[str, Floats]:
    return {name: column for name, column in visit_columns(play).items() if name == "frequency"}


def visit_columns(play: Play) -> dict[str, Floats]:
    """Return `visits`, which is infinite in recurrent states, and `frequency` if there are such states."""
    visits, shares = mean_visits(play), mean_visits(play, long_run=True)
    columns = {"visits": np.where((shares > 0) & (not play.stops), np.inf, visits)}
    columns |= {"frequency": shares} if shares.any() else {}
    return {name: np.where(column > 100 * SMALLEST_TOTAL, column, 0) for name, column in columns.items()}


def policy_table(rules: Rules) -> pd.DataFrame:
    return (
        rules_table(rules)
        if rules.has_memory
        else tables.pair_table(rules.mdp, "probability", probabilities_of(rules))
    )


def policy_json(rules: Rules) -> dict[str, Any]:
    """Return the JSON entry `policy`. For a policy with memory it is null, and `rules` holds the rows."""
    if rules.has_memory:
        return {"policy": None, "rules": rules_json(rules)}
    return {"policy": tables.policy_json(rules.mdp, probabilities_of(rules))}


def rules_table(rules: Rules) -> pd.DataFrame:
    return with_variables(bare_rules_table(rules), rules.mdp, rules.mdp.pair_state[rules.pair])


def bare_rules_table(rules: Rules, rows: slice = slice(None)) -> pd.DataFrame:
    """Columns: state, the memory that is used, action, probability, and next_phase if there are phases."""
    table, phases = tables.pair_labels(rules.mdp, rules.pair[rows]), np.array(PHASES, dtype=object)
    memory: dict[str, Any] = {"step": rules.step[rows].astype(np.int64)} if rules.last_step else {}
    memory |= spent_columns(rules.counters, rules.spent[rows]) if rules.counters else {}
    if rules.sets:
        names = {seen: rules.names_seen(seen) for seen in np.unique(rules.seen[rows]).tolist()}
        memory["seen"] = pd.Series([names[seen] for seen in rules.seen[rows].tolist()], dtype=object)
    if rules.has_phases:
        memory["phase"] = phases[rules.phase[rows].astype(np.intp)]
    table = table.assign(**memory, probability=rules.probability[rows])
    table = table[["state", *memory, "action", "probability"]].assign(**rounding_columns(rules.counters))
    if rules.has_phases:
        return table.assign(next_phase=phases[rules.next_phase[rows].astype(np.intp)])
    return table


def rules_json(rules: Rules) -> list[dict[str, Any]] | None:
    if len(rules.pair) > MOST_JSON_RULES:
        return None
    table, names = bare_rules_table(rules), tables.json_names(rules.mdp)
    columns = {name: table[name].tolist() for name in table.columns}
    columns["state"] = [names[i] for i in rules.mdp.pair_state[rules.pair].tolist()]
    columns["action"] = list(map(str, columns["action"]))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def describe_memory(rules: Rules) -> str:
    """Describe what a policy remembers. The text is empty if it has no memory."""
    parts = []
    if rules.last_step:
        parts.append(f"the step, up to {rules.last_step:,}")
    for counter in rules.counters:
        parts.append(f"the total of {counter.name} so far, up to {counter.totals(counter.top):.10g}")
    if rules.sets:
        parts.append(f"whether it has seen {', '.join(sorted(rules.sets))}")
    if rules.has_phases:
        parts.append("whether it has settled")
    return "; ".join(parts)
