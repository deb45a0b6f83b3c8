"""`Solution.simplify`: the same question, answered by a decision tree of a few leaves."""

from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._api.explain import solution_as_found
from safedp_opt._checks.gap import Status
from safedp_opt._methods.running import running
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import new_settings
from safedp_opt._methods.trees.features import memory_features, state_features
from safedp_opt._methods.trees.search import Found, TreeSearch
from safedp_opt._model.assurance import not_within_intervals
from safedp_opt._model.errors import ModelError
from safedp_opt._model.memory import Memory
from safedp_opt._model.trees import Leaf, Tree, check_rule_count, choices, condition, leaves_of
from safedp_opt._model.types import Ints
from safedp_opt._model.variable import Variable
from safedp_opt._reductions.leaking import Leaky
from safedp_opt._results.solution import Account, Solution


def simplify(best: Solution, max_rules: int, time_limit: float | str | None) -> Solution:
    check_rule_count(max_rules)
    _require_one_question(best)
    settings = new_settings(time_limit=time_limit, gap=best._gap)
    question, model = best._question, best._question.user_model
    assert best._checked is not None
    with running(settings.clock):
        search, leaky = Search.of(question, settings), Leaky.of(question)
        search.record.method, ledger = "decision tree", search.ledger
        state = (question.memory or Memory.none(model)).state[leaky.state]
        by_state = state_features(model)
        variables = [*(variable.at(state) for variable in by_state), *memory_features(leaky)]
        trees = TreeSearch(search, leaky, variables, best._checked)
        with search.attempt():
            if (dual := best._dual) is not None:
                ledger.offer_dual(dual)
            trees.run(int(max_rules), dual and dual.multipliers[1:] / dual.multipliers[0])
    tree = None
    if (found := trees.found) is not None:
        tree = _described(found, leaky, variables, state, best.objective)
        if all(test.variable < len(by_state) for path in found.paths for test in path):
            leaf = leaves_of(found.paths, by_state, len(model.states))
            search.record.stationary = choices(found.shares, leaf, model.pair_state, model.actions.codes)
    simple = solution_as_found(best.mdp, search)
    return replace(
        simple,
        bound=best.bound,
        lower_bound=best.lower_bound,
        bound_is_checked=best.bound_is_checked,
        _explain=partial(Account, _message(simple.status, tree, max_rules, ledger.remarks), None),
        _tree=tree,
        _notes=(*simple._notes, *(best._quitting("the full policy") if tree else ())),
        _is_edited=best._is_edited,
    )


def _require_one_question(best: Solution) -> None:
    """A tree is checked on the question as one set of linear limits, which these answers do not keep."""
    best._played  # noqa: B018, since it raises if there is no policy
    if best._guarantee is not None:
        raise ModelError(
            "rules made from a tested policy would not have its guarantee. Solve with --trust-estimate "
            "(trust_estimate=True), simplify that answer, and evaluate the rules on fresh observations."
        )
    if best._worst is not None:
        raise not_within_intervals("a decision tree")
    if best._is_bracketed:
        raise ModelError(
            "there is no decision tree beside cvar(...), rounded amounts, or totals that are priced layer by "
            "layer, since no single LP gives the answer. Write the rules as a function, and evaluate that."
        )
    if best._question.relative is not None:
        raise ModelError(
            "there is no decision tree under --relative (relative=), which limits every single state. Bound "
            "the risk with --max-risk, and add --everywhere to hold it from all states."
        )
    if best._has_conditions:
        raise ModelError(
            "the edited Pyomo model has conditions that only it can check, so there is no decision tree for "
            "it. Keep to linear rows on the visits, with no variables of your own."
        )


def _described(
    found: Found, leaky: Leaky, variables: list[Variable], state: Ints, full_objective: float | None
) -> Tree:
    process, action, names = leaky.process, leaky.action, leaky.question.mdp.actions.names
    leaf = leaves_of(found.paths, variables, len(state))
    has_choice, leaves = np.diff(process.first) > 1, []
    visits = np.bincount(leaf, found.visits * has_choice, len(found.paths))
    for k, (path, shares) in enumerate(zip(found.paths, found.shares, strict=True)):
        members = (leaf == k) & has_choice
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)].tolist()
        actions = {names[code]: float(shares[code]) for code in order}
        share = float(visits[k] / (visits.sum() or 1))
        leaves.append(
            Leaf(condition(path, variables, members), actions, len(np.unique(state[members])), share)
        )
    offered = process.per_state(1.0 * (found.shares[leaf[process.owner], action] > 0))
    lacks = offered < np.count_nonzero(found.shares, axis=1)[leaf]
    fallbacks = np.unique(action[process.first[:-1][lacks & has_choice]]).tolist()
    return Tree(
        tuple(leaves),
        tuple(names[code] for code in fallbacks),
        bool((lacks & ~has_choice).any()),
        full_objective,
    )


def _message(status: Status, tree: Tree | None, max_rules: int, remarks: list[str]) -> str:
    size = "one rule" if max_rules == 1 else f"at most {max_rules} rules"
    cut = f" In the search, {'; '.join(remarks)}." if remarks else ""
    if tree is None:
        remedy = "Try a longer --time-limit." if "time limit" in cut else "Allow more rules."
        return f"No tree of {size} was found that meets the limits, though one may exist.{cut} {remedy}"
    checked = "The rules were checked on the model, as they are printed, and meet every limit."
    if status is Status.OPTIMAL:
        return f"{checked} A checked bound shows that no policy is better by more than the gap."
    return f"{checked} A better tree of {size} may exist.{cut}"
