"""Give an average-cost policy the Lagrangian-optimal action in the states that it does not visit."""

from dataclasses import replace

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._clock import Clock
from safedp_opt._dp.completion import PricedAmounts, completed_policy
from safedp_opt._markov import graph
from safedp_opt._markov.process import whole_process
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._model.question import Question
from safedp_opt._model.request import amounts_named
from safedp_opt._model.types import Floats, Mask
from safedp_opt._reductions.forget import lifted_policy
from safedp_opt._reductions.recall import rules_of
from safedp_opt._tuning import SOLVE_ERROR


def improve_unvisited(search: Search) -> None:
    """Improve the ledger's policy in its unvisited states, if it is stationary and the question has averages.

    A frequency below a solver's tolerance is unreliable, so such states count as unvisited. A run can still
    reach them, so the ledger checks the changed policy. If that check fails, only the unreachable states are
    changed, which affects no total or average.
    """
    question, ledger = search.question, search.ledger
    if (best := ledger.best) is None or question.request is None or not question.request.has_averages:
        return
    policy = search.record.stationary
    if policy is None and (policy := stationary_policy(question, best)) is None:
        return
    prices = next(p for p in (ledger.prices, ledger.checked_bound.prices, 0 * best.usage) if p is not None)
    clock = search.clock.extended()  # a search that ran out of time still has a policy to complete
    with search.attempt():
        improved = with_best_actions(question, best, policy, prices, clock, in_rare_states=True)
        accepted = policy if np.array_equal(improved, policy) else _offer_or_remix(search, improved)
        if accepted is None:
            accepted = with_best_actions(question, best, policy, prices, clock, in_rare_states=False)
        search.record.stationary = accepted


def _offer_or_remix(search: Search, policy: Floats) -> Floats | None:
    """Make this the ledger's policy if it is optimal too, and return it as it was checked.

    A change in a rare state moves each average a little. If that breaks a limit, the mixing probabilities are
    solved for again, on the same actions.
    """
    question, ledger = search.question, search.ledger
    if (lifted := lifted_policy(question, policy)) is None:
        return None
    if ledger.prefer(lifted):
        return policy
    restricted = solve_convex(
        Search.of(question, search.settings.for_side_question("auto"), allowed=lifted > 0)
    ).ledger.best
    if restricted is None or (remixed := stationary_policy(question, restricted)) is None:
        return None
    policy = np.where(_randomises(question, policy)[question.user_model.pair_state], remixed, policy)
    lifted = lifted_policy(question, policy)
    return policy if lifted is not None and ledger.prefer(lifted) else None


def stationary_policy(question: Question, checked: CheckedPolicy) -> Floats | None:
    """Return the policy on the pairs of the user's model, or None if it needs memory.

    An unreachable state gets its first action.
    """
    rules, mdp = rules_of(question, checked.probabilities), question.user_model
    if rules.has_memory:
        return None
    policy = np.bincount(rules.pair, rules.probability, len(mdp.cost)).astype(float)
    is_first = np.diff(mdp.pair_state, prepend=-1) > 0
    return np.where(np.bincount(mdp.pair_state, policy)[mdp.pair_state] > 0, policy, is_first)


def with_best_actions(
    question: Question,
    checked: CheckedPolicy,
    policy: Floats,
    prices: Floats,
    clock: Clock,
    *,
    in_rare_states: bool,
) -> Floats:
    """Return `policy`, the stationary form of `checked`, with the best action in each unreachable state.

    With `in_rare_states`, the action also changes where the long-run frequency is negligible, unless the
    policy randomises there.
    """
    mdp = replace(question.user_model, discount=1.0)
    states, process = np.flatnonzero(mdp.is_running), whole_process(mdp)
    frequency = np.zeros(len(mdp.states))
    if question.memory is not None and question.settled is not None:
        np.add.at(frequency, question.memory.state, checked.visits * question.settled)
    changeable: Mask = ~graph.reachable(process.select(policy > 0), np.flatnonzero(mdp.start))
    if in_rare_states:
        changeable |= ~_randomises(question, policy) & (frequency < SOLVE_ERROR)
    if not changeable[states].any():
        return policy
    priced = _priced_amounts(question, prices)
    return completed_policy(
        process.restrict(states)[0], policy, frequency[states], changeable[states], priced, clock
    )


def _randomises(question: Question, policy: Floats) -> Mask:
    """Mark the states of the user's model in which the policy randomises."""
    return (
        np.bincount(question.user_model.pair_state[policy > 0], minlength=len(question.user_model.states)) > 1
    )


def _priced_amounts(question: Question, prices: Floats) -> PricedAmounts:
    """Return the Lagrangian amounts by pair of the user's model: the objective plus the priced constraints.

    A limit of zero has the price zero if no run can violate it. So a pair that counts towards such a limit
    gets a penalty that exceeds the amount of any other step.
    """
    assert question.request is not None
    terms = [question.request.objective, *(c.term for c in question.start_constraints)]
    signs = [question.goal.sign, *(-1 if c.negated else 1 for c in question.start_constraints)]
    totals = np.array([_at_first_step(question, measure.amounts) for measure in question.measures])
    rates = np.zeros_like(totals)
    for row, (term, sign) in enumerate(zip(terms, signs, strict=True)):
        if term is not None and term.criterion == "average":
            rates[row] = sign * amounts_named(question.user_model, term.name)
    weights = np.append(1.0, prices)
    of_totals, of_averages = weights @ totals, weights @ rates
    penalty = 2 * (np.abs(of_totals) + np.abs(of_averages)).max(initial=0)
    for c, amounts in zip(question.start_constraints, totals[1:] + rates[1:], strict=True):
        if c.limit == 0 and amounts.min(initial=0) == 0 and amounts.any():
            of_totals += penalty * amounts / amounts[amounts > 0].min()
    return PricedAmounts(of_totals, of_averages, question.user_model.step_risk)


def _at_first_step(question: Question, amounts: Floats) -> Floats:
    """Map amounts from the question's model to the user's, using each pair's copy at the initial memory."""
    copies = np.arange(len(amounts)) if question.memory is None else question.memory.pair
    pairs, first_copy = np.unique(copies, return_index=True)
    own = np.zeros(len(question.user_model.cost))
    own[pairs[pairs >= 0]] = amounts[first_copy[pairs >= 0]]
    return own
