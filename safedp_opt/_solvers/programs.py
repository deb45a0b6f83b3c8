"""GLPK and CBC, which run as programs. Their logs are read, as Pyomo misreports their stops and bounds."""

import contextlib
import math
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from pyomo.common.errors import ApplicationError

from safedp_opt._solvers.dialect import Dialect
from safedp_opt._solvers.settings import Stop, Termination
from safedp_opt._tuning import GLPK_PRUNING

_NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
_LONGEST_TIME_LIMIT = 2e6  # seconds; GLPK counts milliseconds in 32 bits
_GRACE = 5  # seconds for CBC to write its incumbent, before Pyomo kills it


class Program(Dialect):
    @property
    def log(self) -> str:
        return getattr(self.interface, "_log", None) or ""

    def last_match(self, pattern: str) -> str:
        """The last match in the log, or nothing."""
        return str(["", *re.findall(pattern, self.log, re.MULTILINE)][-1])

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            yield
        except ApplicationError as error:  # which says only that the program "did not exit normally"
            raise ApplicationError(" ".join(self.log.splitlines()[-2:]) or str(error)) from error


def _rounded_down(printed: str, digits: int) -> float:
    """The least number that prints like this, to so many significant digits."""
    number = Decimal(printed)
    return float(number - Decimal(5).scaleb(number.adjusted() - digits)) if number else 0.0


class Glpk(Program):
    _VERDICTS = (
        ("TIME LIMIT", Termination.TIME_LIMIT),
        ("LIMIT", Termination.LIMIT),
        ("OPTIMAL|GAP TOLERANCE", Termination.OPTIMAL),
        ("NO DUAL FEASIBLE", Termination.INFEASIBLE_OR_UNBOUNDED),
        ("NO .*FEASIBLE", Termination.INFEASIBLE),
        ("UNBOUNDED", Termination.UNBOUNDED),
    )

    def arguments(self) -> dict[str, Any]:
        limit = {"tmlim": math.ceil(min(seconds, _LONGEST_TIME_LIMIT))} if (seconds := self.seconds) else {}
        return {"options": {"mipgap": self.gap, **limit, **self.options}}

    def stop(self, results: Any) -> Stop:
        reason = self.last_match(r"^[A-Z; ]*(?:SOLUTION|EXCEEDED|REACHED)[A-Z; ]*$").partition(";")[0]
        verdicts = (verdict for words, verdict in self._VERDICTS if re.search(words, reason))
        termination, bound = next(verdicts, Termination.FAILED), None
        if reason.startswith("INTEGER OPTIMAL") and len(results.solution):
            bound = results.problem.upper_bound
        elif printed := self.last_match(rf"^\+ *\d+: .* >= +({_NUMBER}) "):
            bound = _rounded_down(printed, 10)
        if bound is not None and 4 * self.gap < GLPK_PRUNING:  # `gap` is a quarter of the one to be proved
            bound -= GLPK_PRUNING * abs(bound)
        return Stop(termination, reason, len(results.solution) > 0, bound)


class Cbc(Program):
    _COMPLAINTS = (
        r"^(?:No match for .*|(?:Short|Multiple) match.*|.* valid range is .*|.* is illegal for .*"
        r"|<Possible options for [^;]*)"
    )

    def arguments(self) -> dict[str, Any]:
        seconds = self.seconds
        # The bound is only in the log, which must not be turned off.
        user_options = {
            name: x for name, x in self.options.items() if not re.fullmatch("(?i)log[level]*", name)
        }
        options = {"ratioGap": self.gap, **({"seconds": seconds} if seconds else {}), **user_options}
        return {"options": options, **({"timelimit": seconds + _GRACE} if seconds else {})}

    def stop(self, results: Any) -> Stop:
        if complaint := re.search(self._COMPLAINTS, self.log, re.MULTILINE):
            raise ValueError(complaint[0].lstrip("<"))
        reported = super().stop(results)
        reason = self.last_match(r"^Result - (.*)").strip() or reported.reason
        if reason.startswith("Stopped on") and "difficulties" not in reason:
            # Without an incumbent, the point that CBC writes is some iterate of the relaxation.
            feasible = bool(self.integer_variables and self.last_match("^Objective value:"))
            printed = self.last_match(rf"^Cbc0005I .*\(best possible ({_NUMBER})\)")
            termination = Termination.TIME_LIMIT if "time" in reason else Termination.LIMIT
            return Stop(termination, reason, feasible, _rounded_down(printed, 8) if printed else None)
        bound = None
        if reported.termination is Termination.OPTIMAL and (
            best := self.last_match(rf"^Objective value: +({_NUMBER})")
        ):
            gaps = re.findall(rf"^Cbc0011I Exiting as integer gap of ({_NUMBER})", self.log, re.MULTILINE)
            if gaps or "within gap" not in reason:
                bound = float(best) + min([0.0, *(_rounded_down(str(-Decimal(gap)), 8) for gap in gaps)])
        return Stop(reported.termination, reason, reported.feasible, bound)
