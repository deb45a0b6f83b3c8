"""Turn a finished search into a `Solution`, with the message and the notes that go with its status."""

import math
from functools import partial

import numpy as np

from safedp_opt._api.infeasibility import deferred_explanation
from safedp_opt._api.step_limit import require_within_step_limit
from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger, support
from safedp_opt._checks.partly_discounted import discounted_range
from safedp_opt._files.labelled import NO_STOP
from safedp_opt._markov import graph
from safedp_opt._markov.process import whole_process
from safedp_opt._methods.search import Search
from safedp_opt._methods.unvisited import improve_unvisited
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.mdp import MDP
from safedp_opt._model.naming import listed_states, quoted_pair
from safedp_opt._model.question import Question
from safedp_opt._results.solution import Account, Solution, solution_from_ledger
from safedp_opt._tolerances import NOISE

_PURE = (
    "Pure here means one choice for each state and memory, and that the policy settles by an action which "
    "it then keeps in that state. A pure table that uses its phase otherwise may do better."
)


def solution_of(mdp: MDP, search: Search, least_risk: float | None = None) -> Solution:
    """Build the solution. With long-run averages, first give the unvisited states their best actions."""
    improve_unvisited(search)
    return solution_as_found(mdp, search, least_risk)


def solution_as_found(mdp: MDP, search: Search, least_risk: float | None = None) -> Solution:
    """Build the solution, leaving the policy exactly as the search found it."""
    ledger, record, solver = search.ledger, search.record, search.settings.solver.name
    if ledger.status is Status.INFEASIBLE:
        explain = deferred_explanation(ledger, search.settings)
    else:
        explain = partial(Account, message_for(ledger.status, ledger), least_risk)
    notes = model_notes(search.question)
    if search.question.deterministic and (memory := search.question.memory) and memory.settled is not None:
        notes += (_PURE,)
    if record.fallbacks:
        notes += (f"The answer was refined by {' and '.join(dict.fromkeys(record.fallbacks))}.",)
    if search.settings.named_solver is not None and not record.used_solver:
        notes += (f"{solver} was not called: this method had no use for it here.",)
    solution = solution_from_ledger(
        mdp,
        ledger,
        method=record.method,
        solver=solver if record.used_solver else None,
        seconds=search.clock.elapsed,
        _explain=explain,
        _notes=notes,
        _stationary=record.stationary,
    )
    if solution._checked is not None and search.question.user_model.step_limit is not None:
        require_within_step_limit(solution._play.rules, search.question.run_length)
    return solution


def message_for(status: Status, ledger: Ledger) -> str:
    """For any status but `infeasible`, whose explanation takes further solves."""
    return _MESSAGES[status](ledger)


def model_notes(question: Question, goes_on: bool = False) -> tuple[str, ...]:
    """Return notes on how the model was read. `goes_on` says that the run need not stop."""
    mdp = question.user_model
    goes_on |= question.needs_memory or any(term.text for term in question.terms)
    notes = [note for note in question.mdp.notes if not (goes_on and note.startswith(NO_STOP))]
    if not mdp.start_given and np.count_nonzero(mdp.start) > 1:
        states = "all states that do not stop" if mdp.origin.initial is None else "the file's initial states"
        notes.append(f"No start was given, so the figures are means over {states}.")
    if mdp.unpaid.any():
        states = listed_states(mdp, np.flatnonzero(mdp.unpaid))
        notes.append(f"The run stops on entering {states}, so the amounts given there are in no total.")
    return (*notes, *data_notes(mdp), *bound_notes(question))


def data_notes(mdp: Indexed) -> list[str]:
    if (seen := mdp.observations) is None:
        return []
    notes = []
    if seen.is_trusted and len(mdp.cost):
        tries = seen.tries(len(mdp.cost))
        notes.append(
            f"The estimate from {seen.extent} is taken for the truth, so what was never seen cannot happen. "
            f"The real risk may be far higher. The fewest observations are {tries.min():,.10g}, at "
            f"{mdp.pair_name(int(tries.argmin()))}."
        )
    if (unexplored := np.flatnonzero(seen.is_unexplored)).size:
        notes.append(
            f"No step was observed from {listed_states(mdp, unexplored, most=4)} ({unexplored.size:,} in "
            "all), so the estimate counts them as forbidden. If runs end there, say how with --target or "
            "--forbidden."
        )
    return notes


def bound_notes(question: Question) -> tuple[str, ...]:
    if (question.risk_bound is None and question.relative is None) or _can_reach_forbidden(question):
        return ()
    return ("No run can reach a forbidden state, so every policy meets the risk bound.",)


def discount_notes(question: Question) -> tuple[str, ...]:
    """Return the warning about discounted risks, for a result with many policies and no plain risks."""
    if not question.discounted_risk:
        return ()
    return ("Each risk is discounted. The plain probability of a forbidden state may be far higher.",)


def _can_reach_forbidden(question: Question) -> bool:
    """Whether some policy can enter the forbidden set."""
    mdp = question.mdp
    risky = mdp.pair_state[mdp.step_risk > 0]
    if question.start[mdp.is_forbidden].any() or mdp.is_forbidden[question.guarded].any():
        return True
    return bool(risky.size and graph.reachable(whole_process(mdp), question.sources)[risky].any())


def _better(ledger: Ledger) -> str:
    return "cheaper" if ledger.question.goal.is_cost else "better"


def _optimal(ledger: Ledger) -> str:
    if ledger.question.goal.is_absent:
        return "The policy was checked on the model, and meets every limit. No objective was asked for."
    source = "a checked bound" if ledger.bound.is_checked else "the solver's bound"
    claim = f"none is {_better(ledger)} by more than the gap"
    return f"The policy was checked on the model, and {source} shows that {claim}."


def _feasible(ledger: Ledger) -> str:
    if ledger.bound.value == -math.inf < ledger.checked_bound.value:
        ledger.remark("the bound came out beyond the policy's own figure, so it is not reported")
    _remark_on_tail(ledger)
    source = "" if ledger.bound.is_checked else " The bound is the solver's bound, which was not checked."
    caveat = f"a {_better(ledger)} one may exist"
    return f"The policy was checked on the model, but {caveat}. {_what_happened(ledger)}{source}"


def _remark_on_tail(ledger: Ledger) -> None:
    """Say so if what the discounted amounts can add after the last counted step explains the gap."""
    question, dual, gap = ledger.question, ledger.checked_bound.dual, ledger.upper - ledger.bound.value
    doubt = 0.0 if question.objective.tail_error is None else question.objective.tail_error.max(initial=0)
    if question.is_partly_discounted and ledger.best is not None:
        steps = max(ledger.best.probabilities.shape[0] - 1, dual.steps if dual else 0)
        least, most = discounted_range(question)
        doubt = question.discount**steps * (most[0] - least[0])
        if NOISE * ledger.scope.smallest_amount(question.objective) < gap <= 2 * doubt:
            ledger.remark(f"the model's size or the time limit lets a policy count only {steps:,} steps")
            return
    if doubt and gap <= 2 * doubt:
        ledger.remark("the discounted tail could add as much as the --gap, as at an optimum of zero")


def _unknown(ledger: Ledger) -> str:
    return f"No policy passed the check, and nothing was proven. {_what_happened(ledger)}"


def _what_happened(ledger: Ledger) -> str:
    happened = "; ".join(ledger.remarks) or "floating point was not precise enough to close the proof"
    if any("time limit" in remark for remark in ledger.remarks):
        advice = " Try a longer --time-limit or a wider --gap."
    elif "--" in happened:  # the remarks name an option already
        advice = ""
    else:
        advice = " Try another --method or --solver, a wider --gap or a looser bound."
    return f"{happened[0].upper()}{happened[1:]}.{advice}"


def _unbounded(ledger: Ledger) -> str:
    if ledger.ray is None:
        escape = ledger.question.escape
        within = " within the limits" if escape and escape.constraints else ""
        return f"The objective is infinite: some policy{within} can earn for ever, or miss the set."
    pairs = support(ledger.ray).tolist()
    steps = "; ".join(quoted_pair(ledger.question.mdp, pair) for pair in pairs[:4])
    more = f"; and {len(pairs) - 4:,} more" if len(pairs) > 4 else ""
    if not ledger.question.goal.is_cost:
        return (
            f"The objective has no bound: a policy within the limits can go round a loop that improves it as "
            f"often as it likes ({steps}{more}). Limit that loop by a constraint or a discount."
        )
    return (
        f"The cost has no lower bound: a policy within the bounds can go round a loop of negative cost as "
        f"often as it likes ({steps}{more}). Correct the loop's costs, or limit it by a budget or a discount."
    )


_MESSAGES = {
    Status.OPTIMAL: _optimal,
    Status.FEASIBLE: _feasible,
    Status.UNKNOWN: _unknown,
    Status.UNBOUNDED: _unbounded,
}
