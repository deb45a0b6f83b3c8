"""The lines of a report that set the estimate beside the guarantee, with the data that both rest on."""

from safedp_opt._checks.safety_test import Tally
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.numbers import percent
from safedp_opt._reports.page import Page, Rows
from safedp_opt._reports.words import action_label, counted, name, number, state_label
from safedp_opt._results.guarantee import Guarantee, Tested


def add_test(
    page: Page, guarantee: Guarantee, test: Tested, estimate: float | None, verdict: str = ""
) -> None:
    parts = [] if estimate is None else [f"{number(estimate, 4)} estimated"]
    if test.bound is not None:
        parts.append(
            f"{test.limit.in_words(test.bound)} at {percent(guarantee.assurance.confidence)} confidence"
        )
    label = "discounted risk" if test.limit.event.discounted else test.name
    lines = ["; ".join(parts) + verdict] if parts else []
    for k, line in enumerate([*lines, f"{_tally(test.tally)} in the replay"]):
        page.fact("" if k else name(label, 32, (other.name for other in guarantee.tests)), line)


def add_data(page: Page, guarantee: Guarantee, is_split: bool = True) -> None:
    held = f", of which {guarantee.held_out_steps:,} steps are held out" if is_split else ""
    page.fact("data", f"{guarantee.extent}{held}; seed {guarantee.assurance.seed}")
    if (logged := guarantee.logged) is not None:
        page.fact("logged policy", f"{_tally(logged)}, so {guarantee.tests[0].limit.in_words(logged.bound)}")


def held_out_words(guarantee: Guarantee) -> str:
    """To follow the objective's estimate."""
    if (mean := guarantee.objective) is None:
        return ""
    unfinished = f", with {counted(mean.unfinished, 'run')} unfinished" if mean.unfinished else ""
    return f"; held out {number(mean.value, 4)}, standard error {number(mean.error, 2)}{unfinished}"


def needs_rows(guarantee: Guarantee, mdp: Indexed) -> Rows:
    def row(k: int) -> list[str]:
        pair, tries, needed = guarantee.needs[k]
        state = state_label(mdp, mdp.states[int(mdp.pair_state[pair])])
        return [state, action_label(mdp, mdp.action(pair)), f"{tries:,.0f}", f"{needed:,.0f}"]

    header, title = ["state", "action", "observed", "needed"], "Where more data would help:"
    return Rows(header, len(guarantee.needs), row, names=2, title=title, attribute="shortage")


def _tally(tally: Tally) -> str:
    undecided = f" and {tally.undecided:,} ran out of data" if tally.undecided else ""
    return f"{tally.failures:,} of {counted(tally.runs, 'run')} failed{undecided}"
