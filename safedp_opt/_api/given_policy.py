"""`evaluate` on a model that is estimated from observations: the bounds of a policy that was given."""

from dataclasses import replace

import numpy as np

from safedp_opt._checks.holdout import hold_out_all
from safedp_opt._checks.replay import most_steps
from safedp_opt._checks.safety_test import Candidate, tallies
from safedp_opt._files.policies import data_digest_of
from safedp_opt._markov.playing import Play
from safedp_opt._methods.observed.forecast import Forecast
from safedp_opt._methods.observed.policies import completed
from safedp_opt._model.arrays import firsts
from safedp_opt._model.assurance import Assurance, chance_of
from safedp_opt._model.costs import NamedCost, NoCost
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.naming import listed_states
from safedp_opt._model.request import set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints, Mask, sp
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.guarantee import Guarantee, Tested
from safedp_opt._results.solution import Solution
from safedp_opt._tolerances import SUM_TOLERANCE

UNOBSERVED = "(unobserved)"
_ESTIMATES = "The figures are those of the estimate, and the real system may differ."
_NOT_FITTED = (
    "A bound holds only if the policy was not fitted to these observations, nor chosen by its result on "
    "them. The other figures are those of the estimate."
)
_FITTED = f"The policy was fitted to these observations, so they cannot bound it. {_ESTIMATES}"


def with_bounds(estimate: Evaluation, rules: Rules, assurance: Assurance, is_fitted: bool) -> Evaluation:
    """Replay the `rules` on all the data. The expected uses on the `estimate` set the number of runs."""
    mdp, play, rows = rules.mdp, estimate._play, estimate._constraints
    limits = [
        (row.constraint, chance_of(r)) for row, r in zip(rows, estimate._request.requirements, strict=True)
    ]
    risk = Term("reach", "forbidden", discounted=estimate._discounted_risk)
    has_start = mdp.start_given or np.count_nonzero(mdp.start) == 1
    if mdp.is_named_forbidden.any() and has_start and all(c.event != risk for _, c in limits):
        limits.append(("risk", chance_of(Requirement(risk, "<=", 1.0))))
    is_observed = play.mdp.actions.codes < len(mdp.actions.names)
    notes = [*estimate.notes, *_on_unobserved(play, is_observed)]
    if is_fitted or not limits:
        notes.append(_FITTED if is_fitted else _ESTIMATES)
        rows = tuple(row._replace(holds=None) for row in rows)
        return replace(estimate, notes=tuple(notes), _constraints=rows, _is_estimate=True)

    held, tests = hold_out_all(mdp, assurance.for_split()), []
    for name, limit in limits:
        steps = most_steps(limit.event, play.horizon)
        forecast = Forecast(mdp, held.supply, np.ones(1), assurance.confidence, steps)
        uses = _expected_uses(play, limit.event)[is_observed]
        chance = play.risk if limit.event.discounted else play.value(limit.event)
        candidate = Candidate(rules, forecast.best_runs(uses, np.array([chance]))[:1])
        (tally,) = tallies([held], candidate, [limit], play.horizon, assurance)
        tests.append(Tested(name, limit, tally, tally.bound))
    rows = tuple(
        row._replace(holds=test.tally.bound <= test.limit.most)
        for row, test in zip(rows, tests, strict=False)
    )
    guarantee = Guarantee(assurance, tests, held.observations.extent, len(held.rows))
    return replace(
        estimate, notes=(*notes, _NOT_FITTED), _constraints=rows, _is_estimate=True, _guarantee=guarantee
    )


def _expected_uses(play: Play, event: Term) -> Floats:
    """Of each pair, in a run that ends as soon as the event is decided."""
    play = play if event.within is None else Play(play.rules, event.within)
    return play.uses(
        play.mdp.discount if event.discounted else 1.0, set_named(play.mdp, event.stopping_set)
    ).finite


def _on_unobserved(play: Play, is_observed: Mask) -> list[str]:
    uses = np.where(is_observed, 0.0, play.plain.finite)
    if not uses.any():
        return []
    states = play.mdp.pair_state[np.argsort(-uses, kind="stable")[: np.count_nonzero(uses)]]
    return [
        f"In {listed_states(play.mdp, states, most=4)}, the policy has no action, or one that was never "
        f"observed there. Those runs count as failed: {uses.sum():.3g} of all."
    ]


def was_fitted(policy: object, mdp: Indexed) -> bool:
    """Whether the policy is known to be an answer for the model's observations."""
    if not mdp.is_estimate:
        return False
    digest = indexed(policy.mdp).data_digest if isinstance(policy, Solution) else data_digest_of(policy)
    return digest == mdp.data_digest


def with_unobserved_action(mdp: MDP, rules: Rules) -> tuple[MDP, Rules]:
    """Where the probabilities of the rules fall short of 1, give the rest to an action that fails at once."""
    model = rules.mdp
    first = firsts(rules.keys)
    lack = 1 - np.add.reduceat(rules.probability, first) if first.size else np.zeros(0)
    short = lack > SUM_TOLERANCE
    if not short.any() and len(completed(rules, np.ones(len(model.cost))).pair) == len(rules.pair):
        return mdp, rules

    wider = indexed(extended := _extended(model))
    is_new = wider.actions.codes == len(model.actions.names)
    old, new = np.flatnonzero(~is_new), np.zeros(len(wider.states), dtype=np.intp)
    new[wider.pair_state[is_new]] = np.flatnonzero(is_new)
    more = replace(
        rules.rows(np.append(np.arange(len(rules.pair)), first[short])),
        mdp=wider,
        pair=np.append(old[rules.pair], new[model.pair_state[rules.pair[first[short]]]]),
        probability=np.append(rules.probability, lack[short]),
        sets={name: np.append(members, False) for name, members in rules.sets.items()},
    )
    return extended, completed(more.rows(more.probability > 0), is_new.astype(float))


def _extended(model: Indexed) -> MDP:
    """The estimate with a further forbidden state, and in each running state an action that leads there."""
    states = np.flatnonzero(model.is_running)
    failing = sp.csr_array(np.ones((len(states), 1)))

    def padded(amounts: Floats) -> Floats:
        return np.append(amounts, np.zeros(len(states)))

    codes: Ints = np.append(model.actions.codes, np.full(len(states), len(model.actions.names)))
    return MDP(
        transitions=sp.block_diag([model.transitions, failing], format="csr"),
        pair_state=np.append(model.pair_state, states),
        cost=NoCost(model.cost_fault) if model.cost_fault else NamedCost(model.cost_name, padded(model.cost)),
        states=[*model.states, UNOBSERVED],
        actions=Coded(codes, (*model.actions.names, UNOBSERVED)),
        resources={name: padded(amounts) for name, amounts in model.resources.items()},
        target=np.append(model.is_target, False),
        forbidden=np.append(model.is_forbidden, True),
        start=np.append(model.start, 0.0),
        sets={name: np.append(members, False) for name, members in model.sets.items()},
        terminal_cost=np.append(model.terminal_cost, 0.0),
        discount=model.discount,
        coordinates=None
        if model.coordinates is None
        else np.pad(model.coordinates, ((0, 1), (0, 0)), constant_values=np.nan),
    )
