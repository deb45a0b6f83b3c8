"""The best probabilities in the leaves of a given tree, a small nonconvex program.

    minimise  J₀(θ)   subject to   J_c(θ) ≤ limit_c,   θ(leaf, ·) a distribution over actions

Sequential quadratic programming finds a local optimum, with the gradients of `Leaky`. It is then moved to
probabilities of few digits, so that the rules as printed are the policy that was checked.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from safedp_opt._checks.policies import CheckedPolicy, check_policy
from safedp_opt._clock import Clock
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._reductions.leaking import Leaky, Totals
from safedp_opt._tolerances import SIGNIFICANT
from safedp_opt._tuning import LEAF_PRECISION

_MOST_ITERATIONS = 60
_PENALTY = 20  # missing a limit by 1% counts as much as 20% of the objective
_DIGITS = (3, 6, 14)
_TRIALS, _REACH = 1000, 2  # roundings, and the units of the last digit by which they may move a probability


class Mixture(NamedTuple):
    shares: Floats
    """(leaves, actions)."""
    merit: float
    """The scaled objective, plus a penalty for the largest miss of a limit."""
    visits: Floats
    advantage: Floats
    """By row, for the Lagrangian at this optimum's own multipliers."""


class Mixing:
    """The variables are the entries of θ that `is_free` marks. The others are zero."""

    def __init__(self, leaky: Leaky, leaf: Ints, is_free: Mask, goal: Floats, scale: Floats) -> None:
        """`goal` has a good objective and the limits, and `scale` a large miss of each."""
        self._leaky, self._leaf, self._is_free = leaky, leaf, is_free
        self._goal, self._scale = goal, scale
        self._sums = np.nonzero(is_free)[0] == np.arange(len(is_free))[:, None]

    def policy(self, shares: Floats) -> Floats:
        """The probability of each row."""
        return self._leaky.menu.probabilities(shares, self._leaf)

    def optimum(self, shares: Floats, clock: Clock) -> Mixture:
        """Search from these `shares`. The arsinh tames the huge totals of a policy that seldom stops.

        The last variable is the largest miss of a limit, at a penalty, so that any tree has an optimum.
        """

        @lru_cache(1)
        def evaluated(*x: float) -> tuple[Floats, Floats, Totals]:
            clock.check()
            totals = self._leaky.totals(self.policy(self._shares(np.array(x))))
            miss = (totals.from_start - self._goal) / self._scale
            return np.arcsinh(miss), self._gradient(totals) / np.hypot(1, miss)[:, None], totals

        def elastic(z: Floats) -> tuple[Floats, Floats]:
            misses, gradient, _ = evaluated(*z[:-1])
            slope = np.append(_PENALTY, -np.ones(len(misses) - 1))
            return misses + slope * z[-1], np.column_stack([gradient, slope])

        sums, x = np.pad(1.0 * self._sums, ((0, 0), (0, 1))), shares[self._is_free]
        found = optimize.minimize(  # type: ignore[call-overload]
            lambda z: elastic(z)[0][0],
            np.append(x, evaluated(*x)[0][1:].max(initial=0)),
            jac=lambda z: elastic(z)[1][0].copy(),  # SLSQP misreads an array with strides
            method="SLSQP",
            bounds=optimize.Bounds(0, np.inf),
            constraints=[
                {"type": "eq", "fun": lambda z: sums @ z - 1, "jac": lambda _: sums},
                {"type": "ineq", "fun": lambda z: -elastic(z)[0][1:], "jac": lambda z: -elastic(z)[1][1:]},
            ],
            options={"maxiter": _MOST_ITERATIONS, "ftol": LEAF_PRECISION},
        )
        x = np.where(found.x > LEAF_PRECISION**2, found.x, 0)[:-1]
        misses, _, totals = evaluated(*x)
        weights = np.append(1, found.multipliers[len(sums) :]) / (self._scale * np.cosh(misses))
        merit = misses[0] + _PENALTY * misses[1:].max(initial=0)
        return Mixture(self._shares(x), float(merit), totals.visits, weights @ totals.advantage)

    def roundings(self, shares: Floats) -> Iterator[Floats]:
        """Yield shares of ever more digits: of many roundings, the best within the limits to first order."""
        x, rng = shares[self._is_free], np.random.default_rng(0)
        gradient, slack = self._linearised(shares)
        centre, largest = x + self._newton_step(x, gradient[1:], slack), np.argmax(self._sums * x, axis=1)
        for digits in (0,) if self._leaky.question.deterministic else _DIGITS:
            whole = 10**digits
            noise = rng.uniform(-1, 1, (_TRIALS, len(x))) * np.linspace(0, _REACH, _TRIALS)[:, None]
            units = np.round(whole * centre + noise).clip(0) * (x > 0)
            units[:, largest] += whole - units @ self._sums.T  # each leaf's largest share takes the rest
            changes = (units / whole - x) @ gradient.T
            fits = (units >= 0).all(axis=1) & (changes[:, 1:] <= slack + SIGNIFICANT).all(axis=1)
            if fits.any():
                rounded = np.zeros(shares.shape)
                rounded[self._is_free] = units[fits][changes[fits, 0].argmin()] / whole
                yield rounded

    def _linearised(self, shares: Floats) -> tuple[Floats, Floats]:
        """The gradient of each measure, and the slack of each limit; without the leak, if that can be had."""
        totals = self._leaky.totals(probabilities := self.policy(shares))
        exact = self._evaluated(probabilities)
        usage = totals.from_start[1:] if exact is None else self._leaky.usage(exact)
        return self._gradient(totals), (self._leaky.limits - usage) / self._scale[1:]

    def _newton_step(self, x: Floats, gradient: Floats, slack: Floats) -> Floats:
        """The least change in the positive shares that puts the binding limits at no slack."""
        binds = slack < LEAF_PRECISION
        rows = np.vstack([self._sums, gradient[binds]]) * (x > 0)
        return np.asarray(np.linalg.lstsq(rows, np.append(np.zeros(len(self._sums)), slack[binds]))[0])

    def _evaluated(self, probabilities: Floats) -> CheckedPolicy | None:
        policy = self._leaky.invert(probabilities)
        return None if policy is None else check_policy(self._leaky.question, policy)

    def _shares(self, x: Floats) -> Floats:
        shares = np.zeros(self._is_free.shape)
        shares[self._is_free] = x.clip(0)
        shares += self._is_free & ~shares.any(axis=1, keepdims=True)  # a failed search may leave a leaf empty
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def _gradient(self, totals: Totals) -> Floats:
        """By measure and variable."""
        rows = [self._leaky.menu.slopes(own, self._leaf, self._is_free.shape) for own in totals.gradient]
        return np.asarray(np.array(rows)[:, self._is_free] / self._scale[:, None])
