"""The words for a test on held-out observations: what it has shown, and what more data could show."""

import numpy as np

from safedp_opt._checks.holdout import HELD_OUT_SHARE, HeldOut
from safedp_opt._methods.observed.shortage import Shortage
from safedp_opt._model.naming import listed_states
from safedp_opt._model.numbers import percent
from safedp_opt._results.guarantee import Guarantee, Tested


def on_passing(guarantee: Guarantee, is_safest: bool) -> str:
    claims = " and ".join(_claim(test, test.bound or 0.0) for test in guarantee.tests)
    other = "safer" if is_safest else "better"
    return (
        f"With {percent(guarantee.assurance.confidence)} confidence, {claims} on the real system. "
        f"The policy was tested on held-out observations, and a {other} one may exist."
    )


def on_failing(guarantee: Guarantee, held: HeldOut, shortage: Shortage | None, has_time: bool) -> str:
    opening = (
        f"No policy could be shown to meet the limits at {percent(guarantee.assurance.confidence)} "
        "confidence."
    )
    tests = guarantee.tests
    if not tests[0].tally.runs:
        remedy = "The solver failed. Try another --solver." if has_time else "Try a longer --time-limit."
        return f"{opening} None was tested. {remedy}"
    failed = [test for test in tests if test.tally.bound > test.limit.most]
    claims = " and that ".join(_claim(test, test.tally.bound) for test in failed)
    parts = [opening, f"The most that the data supports is that {claims}."]
    if any(test.limit.most == 0 for test in failed):
        parts.append("No amount of data can show that something never happens.")
    elif shortage is not None:
        parts += _on_more_data(guarantee, held, shortage)
    return " ".join(parts)


def needs(held: HeldOut, shortage: Shortage | None) -> list[tuple[int, float, float]]:
    """The pairs that are short of observations, the shortest first."""
    if shortage is None or shortage.needed is None:
        return []
    tries, needed = held.observations.tries(len(shortage.needed)), np.round(shortage.needed)
    short = np.flatnonzero(needed > tries)
    short = short[np.argsort((tries - needed)[short], kind="stable")]
    return list(zip(short.tolist(), tries[short].tolist(), needed[short].tolist(), strict=True))


def _claim(test: Tested, bound: float) -> str:
    risk = "the discounted risk" if test.limit.event.discounted else "the risk"
    return f"{risk if test.name == 'risk' else test.name} is {test.limit.in_words(bound)}"


def _on_more_data(guarantee: Guarantee, held: HeldOut, shortage: Shortage) -> list[str]:
    if shortage.runs is None:
        return _on_the_estimate(guarantee, held, shortage)
    parts, episodes = [], held.observations.episodes
    if guarantee.needs:
        more = sum(needed - tries for _, tries, needed in guarantee.needs)
        places = "; ".join(
            f"{_roughly(needed - tries)} at {held.mdp.pair_name(pair)}"
            for pair, tries, needed in guarantee.needs[:2]
        )
        parts.append(f"It would take roughly {_roughly(more)} more observed steps, above all {places}.")
    if episodes is not None and shortage.runs > held.supply.starts:
        more = shortage.runs / HELD_OUT_SHARE - len(episodes.first_state)
        parts.append(
            f"Without --start, the start is observed too, and needs roughly {_roughly(more)} more episodes."
        )
    return parts


def _on_the_estimate(guarantee: Guarantee, held: HeldOut, shortage: Shortage) -> list[str]:
    """For limits that no policy meets even on the estimate from all the data."""
    test, least = max(zip(guarantee.tests, shortage.least, strict=True), key=lambda x: x[1] - x[0].limit.most)
    said = (
        f"Even on the estimate, the safest well-observed policy has {test.name} "
        f"{test.limit.as_asked(least):.3g}"
    )
    if least - shortage.unexplored.sum() >= test.limit.most:
        return [f"{said}, so the limit may be out of reach with any data."]
    states = np.argsort(-shortage.unexplored, kind="stable")
    states = states[shortage.unexplored[states] > 0.01 * shortage.unexplored.max()]
    return [
        f"{said}, since no observed steps lead from {listed_states(held.mdp, states, most=3)} to an end. "
        "Observe more there; or say where runs end, with --target, --forbidden or --horizon."
    ]


def _roughly(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
