"""The warning about a policy that fails on purpose, because failing ends the costs.

With s(k) the probability that a run survives after the pair k, the total of the runs that survive is

    W(k) = a(k)·s(k) + Σ Q(k, j) W(j),

where a(k) is the mean amount of the outcomes that do not fail. So W(k) / s(k) is the survivors' mean. The
policy *quits* at a pair if another action there is safer and, for the survivors, no worse in any measure; and
yet is dearer over all runs.
"""

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import Green
from safedp_opt._model.arrays import ranges
from safedp_opt._model.increments import by_outcome, moves_of
from safedp_opt._model.measures import Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.naming import listed_states
from safedp_opt._model.question import Question
from safedp_opt._model.request import LEAST_COST
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.leaking import Leaky
from safedp_opt._tuning import NEGLIGIBLE_SHARE

_LEAST_SHARE = 0.1  # of the risk, that quitting must explain
_MOST_TRANSITIONS = 5_000_000  # of a horizon that is written out for this


def failing_on_purpose(question: Question, policy: CheckedPolicy, subject: str) -> list[str]:
    """The warning, if there is cause for it. `subject` names the policy."""
    model, goal = question.user_model, question.goal
    is_large = question.horizon and question.horizon * question.mdp.transitions.nnz > _MOST_TRANSITIONS
    if goal.is_absent or is_large or (question.request and _is_ending(question.request.objective)):
        return []
    leaky = Leaky.of(question)
    try:
        with np.errstate(all="ignore"):
            shares = _quitting(leaky, leaky.apply(policy))
    except Inaccurate:
        return []
    state = (question.memory or Memory.none(model)).state[leaky.state]
    shares = np.bincount(state, shares, len(model.states)).astype(float)
    if shares.sum() < _LEAST_SHARE:
        return []
    states: Ints = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > shares.max() / 100)]
    has_cost = model.terminal_cost[model.is_forbidden].any()
    return [
        f"Warning: {subject} fails on purpose in {listed_states(model, states, most=4)}, since failing ends "
        f"the costs. A safer action there is no dearer for the runs that survive. If failing has a "
        f"{'higher ' * bool(has_cost)}cost, give it with --terminal-cost forbidden=COST (terminal_cost=)."
    ]


def _is_ending(term: Term | None) -> bool:
    """Whether the measure says only how the run ends."""
    return term is not None and term.name in ("target", "forbidden") and term.criterion == "reach"


def _without_failures(leaky: Leaky, term: Term | None) -> Floats:
    """By row: how a step's mean amount changes if the outcomes that fail, and their costs, are left out."""
    model, memory = leaky.question.user_model, leaky.question.memory or Memory.none(leaky.question.mdp)
    if term is None or term._replace(text="") != Term("total", term.name):
        return np.zeros(len(leaky.pair))
    moves = moves_of(model)
    at_end = model.discount * model.terminal_cost * ~model.is_running * (term.name == "cost")
    amounts = moves.probabilities * (by_outcome(model, term.name) + at_end[moves.successors])
    goes_on = ~model.is_forbidden[moves.successors]
    whole, kept, chance = (
        np.bincount(moves.pairs, x) for x in (amounts, amounts * goes_on, moves.probabilities * goes_on)
    )
    step = leaky.step if memory.step is None else memory.step[leaky.state]
    weights = 1.0 if step is None else model.discount ** step[leaky.process.owner]
    return np.asarray(weights * np.where(chance > 0, kept / chance - whole, 0)[memory.pair[leaky.pair]])


def _quitting(leaky: Leaky, probabilities: Floats) -> Floats:
    """By situation: the share of the policy's risk that the safer actions would avoid."""
    question, process = leaky.question, leaky.process
    greens = [Green(part.process.chain(probabilities)) for part in leaky.parts]
    shares = process.shares(probabilities)

    def action_values(k: int, amounts: Floats) -> Floats:
        values = greens[k].apply(shares @ amounts)
        return np.asarray(amounts + leaky.parts[k].process.drift(values)[0] + values[process.owner])

    def total(measure: int, weights: Floats | float = 1.0, change: Floats | float = 0.0) -> Floats:
        """With the `change` in the last part, which has any discounted amounts."""
        amounts = [part.amounts[measure] for part in leaky.parts]
        amounts[-1] = amounts[-1] + change
        return np.asarray(np.sum([action_values(k, own * weights) for k, own in enumerate(amounts)], axis=0))

    risk = action_values(0, question.mdp.step_risk[leaky.pair])
    survival = np.where(risk < 1 - NEGLIGIBLE_SHARE, 1 - risk, 0)
    used = np.flatnonzero(probabilities)
    taken, other = (
        used.repeat(np.diff(process.first)[process.owner[used]]),
        ranges(process.first, process.owner[used]),
    )
    cost = total(0)
    quits = (risk[other] < risk[taken]) & (cost[other] - cost[taken] > NEGLIGIBLE_SHARE * np.abs(cost[taken]))
    measures: list[tuple[Term | None, int]] = [
        ((question.request or LEAST_COST).objective, question.goal.sign)
    ]
    measures += [(c.term, -1 if c.negated else 1) for c in question.start_constraints]
    for k, (term, sign) in enumerate(measures):
        if _is_ending(term):
            continue
        mean = np.where(
            survival > 0, total(k, survival, sign * _without_failures(leaky, term)) / survival, np.inf
        )
        quits &= np.isfinite(mean[other]) & (
            mean[other] <= mean[taken] + NEGLIGIBLE_SHARE * np.abs(mean[taken])
        )
    avoidable = np.zeros(process.pairs)
    np.maximum.at(avoidable, taken[quits], (risk[taken] - risk[other])[quits])
    return np.asarray(greens[0].visits(leaky.start) * (shares @ avoidable) / (leaky.start @ (shares @ risk)))
