"""`Solution.simplify`: the same question, answered by a decision tree of a few leaves."""

from dataclasses import replace
from functools import partial

from safedp_opt._api.explain import solution_as_found
from safedp_opt._checks.duals import Dual
from safedp_opt._checks.gap import Status
from safedp_opt._checks.policies import CheckedPolicy, check_policy
from safedp_opt._methods.running import running
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import new_settings
from safedp_opt._methods.trees.features import features
from safedp_opt._methods.trees.search import TreeSearch
from safedp_opt._methods.trees.wording import leaves, on_missing_actions, on_variables
from safedp_opt._model.errors import ModelError
from safedp_opt._model.question import Question
from safedp_opt._model.trees import Menu, Tree, check_rule_count, leaves_of
from safedp_opt._reductions.leaking import Leaky
from safedp_opt._results.solution import Account, Solution


def simplify(best: Solution, max_rules: int, time_limit: float | str | None) -> Solution:
    check_rule_count(max_rules)
    best._require_policy()
    _require_one_question(best)
    settings = new_settings(time_limit=time_limit, gap=best._gap)
    question, full, dual = _whole_question(best)
    model, tree = question.user_model, None
    with running(settings.clock):
        search, leaky = Search.of(question, settings), Leaky.of(question)
        search.record.method, (by_state, remembered) = "decision tree", features(leaky)
        variables = [*(variable.at(leaky.user_state) for variable in by_state), *remembered]
        trees, prices = TreeSearch(search, leaky, variables, full), None
        with search.attempt():
            if dual is not None:
                search.ledger.offer_dual(dual)
                prices = dual.multipliers[1:] / dual.multipliers[0]
            trees.run(int(max_rules), prices)
    if (found := trees.found) is not None:
        remarks = (*on_missing_actions(found, leaky, variables), *on_variables(found, model, by_state))
        tree = Tree(tuple(leaves(found, leaky, variables)), remarks)
        if all(test.variable < len(by_state) for path in found.paths for test in path):
            leaf = leaves_of(found.paths, by_state, len(model.states))[model.is_running]
            menu = Menu(model.pair_state, model.actions.codes)
            search.record.stationary = menu.probabilities(found.shares, leaf)
    simple = solution_as_found(best.mdp, search)
    return replace(
        simple,
        bound=best.bound,
        lower_bound=best.lower_bound,
        bound_is_checked=best.bound_is_checked,
        _explain=partial(Account, _message(simple.status, tree, max_rules, search.ledger.remarks), None),
        _notes=(*simple._notes, *(best._quitting("the full policy") if tree else ())),
        _tree=tree,
        _full=best,
        _is_edited=best._is_edited,
    )


def _whole_question(best: Solution) -> tuple[Question, CheckedPolicy, Dual | None]:
    """A tree must also meet the added rows that did not bind the optimum. The rest is the evidence."""
    assert best._checked is not None
    if (whole := best._edited) is None or len(whole.constraints) == len(best._question.constraints):
        return best._question, best._checked, best._dual
    full = check_policy(whole, best._checked.probabilities)
    assert full is not None  # it has passed this check before
    return whole, full, None


def _require_one_question(best: Solution) -> None:
    """A tree is checked on the question as one set of linear limits, which these answers do not keep."""
    if best._guarantee is not None:
        raise ModelError(
            "rules made from a tested policy would not have its guarantee. Solve with --trust-estimate "
            "(trust_estimate=True), simplify that answer, and evaluate the rules on fresh observations."
        )
    if best._worst is not None:
        raise ModelError(
            "there is no decision tree for a model with intervals or a margin. Simplify the answer for an "
            "ordinary model under tighter limits, and evaluate those rules within the intervals."
        )
    if best._is_bracketed:
        raise ModelError(
            "there is no decision tree beside cvar(...), rounded amounts, or totals that are priced layer by "
            "layer, since no single LP gives the answer. Write rules of your own, and evaluate them."
        )
    if best._question.relative is not None:
        raise ModelError(
            "there is no decision tree under --relative (relative=), which limits every single state. Bound "
            "the risk with --max-risk, and add --everywhere to hold it from all states."
        )
    if best._is_edited and best._edited is None:
        raise ModelError(
            "the edited Pyomo model has conditions that only it can check, so there is no decision tree for "
            "it. Keep to linear rows on the visits, with no variables of your own."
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
