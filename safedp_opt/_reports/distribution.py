"""The quantiles of a total, as a line of a report."""

from collections.abc import Sequence

import numpy as np

from safedp_opt._model.counters import EXACT
from safedp_opt._model.numbers import percent
from safedp_opt._reports.page import Page
from safedp_opt._reports.words import name, number
from safedp_opt._results.distributions import Distributed, Shown

_SHARES = (0.5, 0.9, 0.99, 0.999)


def add_quantiles(page: Page, result: Distributed, wanted: Sequence[str]) -> None:
    if (
        not (totals := result._shown_totals(wanted))
        and result._unasked
        and not result._played.mdp.is_estimate
    ):
        page.fact("quantiles", "would take long; --distribution NAME gives them")
    for k, shown in enumerate(totals):
        quantiles = {percent(share): shown.distribution.quantile(share) for share in _SHARES}
        figures = ", ".join(
            f"{share} {'endless' if np.isinf(x) else number(x, 6)}" for share, x in quantiles.items()
        )
        page.fact("" if k else "quantiles", f"{name(shown.total, 30)}: {figures}{rounding_remark(shown)}")


def rounding_remark(shown: Shown) -> str:
    counter = shown.distribution.counter
    return "" if counter.rounding == EXACT else f" (amounts rounded up to {float(counter.unit):g})"
