"""The warning about a policy that fails on purpose, because failing ends the costs.

With s(k) the probability that a run survives after the pair k, the total of the runs that survive is

    W(k) = a(k)·s(k) + Σ Q(k, j) W(j),

where a(k) is the mean amount of the outcomes that do not fail. So W(k) / s(k) is the survivors' mean.

The policy *quits* at a pair if another action there is safer and dearer, but the survivors see little of
that saving, and none in any limited measure. It also quits where it hastens a sure failure that another
policy could avoid.
"""

from dataclasses import replace

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import Green
from safedp_opt._markov.process import Process
from safedp_opt._model.arrays import ranges
from safedp_opt._model.asking import Asked, Shorthand
from safedp_opt._model.errors import ModelError
from safedp_opt._model.increments import by_outcome, moves_of
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.naming import listed_states
from safedp_opt._model.question import Kind, Question
from safedp_opt._model.request import LEAST_COST
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._reductions.leaking import Leaky
from safedp_opt._reductions.posing import lay_out
from safedp_opt._tuning import LEAK, NEGLIGIBLE_SHARE

_LEAST_SHARE = 0.1  # of the risk, that quitting must explain
_SURVIVORS_SHARE = 0.25  # of a saving: the most that may fall to the runs that do not fail
_MOST_TRANSITIONS = 5_000_000  # of a horizon that is written out for this


def failing_on_purpose(question: Question, policy: CheckedPolicy | Floats, subject: str) -> list[str]:
    """The warning, if there is cause for it. `subject` names the policy.

    Within intervals or from a log, the question only describes the answer. The policy is then its mean
    choices, by pair of the user's model, and these are examined on the nominal model.
    """
    model, goal = question.user_model, question.goal
    is_large = question.horizon and question.horizon * question.mdp.transitions.nnz > _MOST_TRANSITIONS
    if goal.is_absent or is_large or (question.request and _is_ending(question.request.objective)):
        return []
    try:
        if isinstance(policy, CheckedPolicy):
            probabilities = (leaky := Leaky.of(question)).apply(policy)
        else:
            probabilities = policy[(leaky := Leaky.of(_nominal(question))).user_pair]
        with np.errstate(all="ignore"):
            shares = _quitting(leaky, probabilities)
    except (Inaccurate, ModelError):  # the answer stands without its warning
        return []
    shares = np.bincount(leaky.user_state, shares, len(model.states)).astype(float)
    if not shares.sum() >= _LEAST_SHARE:
        return []
    states: Ints = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > shares.max() / 100)]
    return [
        f"Warning: {subject} fails on purpose in {listed_states(model, states, most=4)}, since failing ends "
        "the costs. The runs that survive gain little or nothing by that risk. If failing costs more than "
        "the model says, give that with --terminal-cost forbidden=COST (terminal_cost=)."
    ]


def _nominal(question: Question) -> Question:
    budgets = tuple(
        Shorthand(c.name, c.kind, Requirement(c.term, "<=", c.limit))
        for c in question.constraints
        if c.kind is Kind.BUDGET and c.term is not None
    )
    request = replace(question.request or LEAST_COST, best_case=False)
    return lay_out(Asked(question.user_model, request, budgets, None, False, question.guarded, False))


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
    return np.asarray(weights * np.where(chance > 0, kept / chance - whole, 0)[leaky.user_pair])


def _can_survive(process: Process, step_risk: Floats) -> Mask:
    """Marks the situations from which some policy may end otherwise than by failing, or go on for ever."""
    is_safe = step_risk == 0
    graph.drop_stranding(process, is_safe)
    return graph.reaching(process, process.owner[is_safe | (process.exit > step_risk + 2 * LEAK)])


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

    risk = action_values(0, step_risk := question.mdp.step_risk[leaky.pair])
    survival = np.where(risk < 1 - NEGLIGIBLE_SHARE, 1 - risk, 0)
    used = np.flatnonzero(probabilities)
    taken = used.repeat(np.diff(process.first)[process.owner[used]])
    other = ranges(process.first, process.owner[used])
    is_doomed = (survival[taken] == 0) & _can_survive(process, step_risk)[process.owner[taken]]
    cost = total(0)
    added_risk = np.where(is_doomed, step_risk[taken] - step_risk[other], risk[taken] - risk[other])
    saving = cost[other] - cost[taken]
    quits = (added_risk > 0) & (saving > NEGLIGIBLE_SHARE * np.abs(cost[taken]))

    objective = (question.request or LEAST_COST).objective, question.goal.sign
    limited = [(c.term, -1 if c.negated else 1) for c in question.start_constraints]
    for k, (term, sign) in enumerate([objective, *limited]):
        if quits.any() and not _is_ending(term):
            mean = total(k, survival, sign * _without_failures(leaky, term)) / survival
            little = NEGLIGIBLE_SHARE * np.abs(mean[taken]) if k else _SURVIVORS_SHARE * saving
            quits &= is_doomed | (mean[other] - mean[taken] <= little)
    avoidable = np.zeros(process.pairs)
    np.maximum.at(avoidable, taken[quits], added_risk[quits])
    return np.asarray(greens[0].visits(leaky.start) * (shares @ avoidable) / (leaky.start @ (shares @ risk)))
