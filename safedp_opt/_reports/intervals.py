"""The tables that set the worst figures beside the nominal ones, with the transitions behind them."""

import contextlib

import numpy as np

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.playing import Play
from safedp_opt._model.measures import Term
from safedp_opt._reports import facts
from safedp_opt._reports.page import Page, Rows
from safedp_opt._reports.words import action_label, name, number, state_label
from safedp_opt._results.worst_cases import WorstCases

_MOST_TRANSITIONS = 3


def add_cases(page: Page, cases: WorstCases, play: Play, main: Term | None = None) -> None:
    """The transitions are those behind the `main` measure."""
    main = main or cases.main_term
    mdp, is_best = cases.rules.mdp, cases.request.best_case
    terms = [*cases.request.terms, *[cases.risk] * bool(mdp.is_forbidden.any())]
    terms = list(filter(cases.exists, dict.fromkeys(terms)))

    def label(term: Term) -> str:
        return facts.risk_name(term.discounted) if term == cases.risk else name(term, 32)

    def row(k: int) -> list[str]:
        figures = cases.nominal(terms[k], play), cases.value(terms[k])
        return [label(terms[k]), *("never ends" if x is None else number(x, 6) for x in figures)]

    header = ["measure", "nominal", "best case" if is_best else "worst case"]
    page.table(Rows(header, len(terms), row, fewest=len(terms)))
    if not is_best and cases.value(main) is not None:
        with contextlib.suppress(Inaccurate):
            _add_transitions(page, cases, main, label(main))


def _add_transitions(page: Page, cases: WorstCases, term: Term, measure: str) -> None:
    mdp, (entries, worst, effects) = cases.rules.mdp, cases.shifts(term)

    def row(k: int) -> list[str]:
        pair = int(np.searchsorted(mdp.transitions.indptr, entries[k], side="right")) - 1
        here, there = (
            state_label(mdp, mdp.states[int(i)], 14)
            for i in (mdp.pair_state[pair], mdp.transitions.indices[entries[k]])
        )
        figures = (number(x, 4) for x in (mdp.transitions.data[entries[k]], worst[k], effects[k]))
        return [here, action_label(mdp, mdp.action(pair), 14), there, *figures]

    header, title = (
        ["state", "action", "next", "nominal", "worst", "effect"],
        f"What matters most to {measure}:",
    )
    page.table(Rows(header, min(len(entries), _MOST_TRANSITIONS), row, names=3, title=title))
