"""The distribution of a total under a result's policy, as a table and as the figures that reports show."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.playing import Play
from safedp_opt._markov.tails import Distribution, Tails
from safedp_opt._model.assurance import no_guarantee, not_within_intervals
from safedp_opt._model.counters import EXACT
from safedp_opt._model.errors import ModelError
from safedp_opt._model.grids import checked_resolution
from safedp_opt._model.imports import pd
from safedp_opt._model.measures import Everywhere, Term
from safedp_opt._model.request import Request
from safedp_opt._tolerances import SIGNIFICANT
from safedp_opt._tuning import UNSHOWN_TAIL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_UNASKED = 2_000_000  # transitions; more would make a report take longer than it is worth


class Total(NamedTuple):
    """The total of `name`, up to the end of the run or the first entry into the set `until`."""

    name: str
    until: Hashable | None = None

    def __str__(self) -> str:
        return self.name if self.until is None else f"{self.name} until {self.until}"


class Shown(NamedTuple):
    total: Total
    distribution: Distribution
    marks: list[tuple[float, str]]
    """The question's limits on this total, each with its words."""


class Distributed:
    """What a result with a policy says about the distribution of a total."""

    @property
    def _played(self) -> Play:
        raise NotImplementedError

    @property
    def _asked(self) -> Request:
        raise NotImplementedError

    def distribution(
        self, name: str = "cost", *, until: Hashable | None = None, resolution: float | str | None = None
    ) -> pd.DataFrame:
        """The distribution of a run's total, computed and not sampled. Columns: total, probability.

        The table ends where the higher totals have a probability of 1e-12 together. A total that grows for
        ever is inf. If amounts were rounded up to be counted, `attrs["resolution"]` says to what.

        Args:
            name: `cost` or a resource.
            until: a set, at whose first entry the counting stops.
            resolution: as in `solve`.
        """
        found = self._distribution(Total(name, until), resolution, SIGNIFICANT)
        table = pd.DataFrame({"total": found.totals, "probability": found.probabilities})
        if found.counter.rounding != EXACT:
            table.attrs["resolution"] = float(found.counter.unit)
        return table

    def plot_distribution(
        self,
        name: str = "cost",
        ax: Axes | None = None,
        *,
        until: Hashable | None = None,
        resolution: float | str | None = None,
    ) -> Axes:
        """Draw the probability that the total exceeds each amount, with the question's limits marked."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.distribution import distribution_panel

        total = Total(name, until)
        found = self._distribution(total, resolution, UNSHOWN_TAIL)
        return show([distribution_panel(Shown(total, found, _marks(self._asked, total)))], ax)

    def _distribution(
        self, total: Total, resolution: float | str | None, leaving: float, **limit: int
    ) -> Distribution:
        play = self._played
        if play.mdp.intervals is not None:
            raise not_within_intervals("the distribution of a total")
        if play.mdp.is_estimate:
            raise no_guarantee("the distribution of a total")
        unit = checked_resolution(resolution, [Term("cvar", total.name)])
        try:
            return Tails(play.rules, play.horizon, unit, **limit).distribution(*total, leaving)
        except Inaccurate as error:
            raise ModelError(f"there is no distribution: {error}.") from error

    @cached_property
    def _unasked(self) -> dict[Total, Distribution | None]:
        """Those of the question's tails; None where that would take long."""
        found: dict[Total, Distribution | None] = {}
        for total in dict.fromkeys(total for term in self._asked.tails for total in _totals_of(term)):
            found[total] = None
            with contextlib.suppress(ModelError):
                found[total] = self._distribution(total, None, UNSHOWN_TAIL, most=_MOST_UNASKED)
        return found

    def _shown_totals(self, wanted: Sequence[str] = ()) -> list[Shown]:
        """The totals of the question's tails, and those that were `wanted`."""
        shown = {total: found for total, found in self._unasked.items() if found is not None}
        for total in (total for total in map(Total, wanted) if total not in shown):
            shown[total] = self._distribution(total, None, UNSHOWN_TAIL)
        return [Shown(total, found, _marks(self._asked, total)) for total, found in shown.items()]


def _totals_of(term: Term) -> list[Total]:
    is_of_the_run = term.criterion == "cvar" or term.name is Everywhere.ALL
    return [Total(name, None if is_of_the_run else term.until or term.name) for name in term.counted]


def _marks(request: Request, total: Total) -> list[tuple[float, str]]:
    terms = [term for term in request.tails if total.name in term.counted]
    marks = {
        each.amount: f"limit {each.amount:g}"
        for t in terms
        for each in t.thresholds
        if each.name == total.name
    }
    for term, _, limit in request.requirements:
        if term.criterion == "cvar" and term.name == total.name:
            marks[limit] = f"limit {limit:g} on {term}"
    return sorted(marks.items())
