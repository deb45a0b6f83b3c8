"""The search for a decision tree that meets the limits. It tries each size in turn, from one leaf on.

A tree's Lagrangian exceeds another policy's by Σ visits·advantage, with the tree's visits and the other's
advantages (the performance difference lemma). That gives two kinds of candidate for each size:

- Trees that imitate a teacher where it matters most, as in VIPER (Bastani, Pu and Solar-Lezama 2018).
- The best tree so far, with the one more split that promises most.

Each gets the best mixture in its leaves, and the ledger checks those that seem to meet the limits.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._methods.search import Search
from safedp_opt._methods.trees.growing import Grower
from safedp_opt._methods.trees.mixing import Mixing, Mixture
from safedp_opt._methods.trees.teachers import Teacher, teachers
from safedp_opt._model.trees import Path, leaves_of, pruned
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._model.variable import Variable
from safedp_opt._reductions.leaking import LOST, Leaky
from safedp_opt._tolerances import SMALLEST_TOTAL
from safedp_opt._tuning import LEAF_PRECISION

_MOST_SHARES = 64  # that are optimised, unless that leaves a leaf fewer than two actions

Paths = tuple[Path, ...]


class Found(NamedTuple):
    paths: list[Path]
    shares: Floats
    """(leaves, actions)."""
    visits: Floats
    """By situation."""


class TreeSearch:
    def __init__(
        self, search: Search, leaky: Leaky, variables: Sequence[Variable], full: CheckedPolicy
    ) -> None:
        """`variables` are by situation, and `full` is the policy to simplify."""
        self.found: Found | None = None
        """The tree whose policy the ledger holds."""
        self._search, self._leaky, self._variables, self._full = search, leaky, variables, full
        self._grower = Grower(variables, len(leaky.state))
        self._goal = np.append(full.objective, leaky.limits)
        sizes = np.ones(len(self._goal))
        sizes[: len(full.accrued)] = [each.gross or 1 for each in full.accrued]
        self._scale = np.where(self._goal != 0, np.abs(self._goal), sizes)
        self._scale[LOST] = 1
        self._leader: tuple[Paths, Mixture] | None = None
        """The tree of best merit, which may break a limit."""

    def run(self, most_leaves: int, prices: Floats | None) -> None:
        """`prices` are those of the `start_constraints`. Any other limit counts as much as the objective."""
        leaky, tried, weights = self._leaky, set[Paths](), self._scale[0] / self._scale[1:]
        if prices is not None:
            weights[: len(prices)] = prices
        all_teachers = teachers(leaky, leaky.apply(self._full), weights, self._scale, self._search.clock)
        for leaves in range(1, most_leaves + 1):
            leader = self._leader
            if leader is not None and (split := self._split(*leader)) is not None:
                self._try(split[0], all_teachers[0], leader[1].visits, split[1])
            for teacher in all_teachers:
                visits = _normalised(teacher.visits) + (
                    0 if leader is None else _normalised(leader[1].visits)
                )
                for paths in self._imitations(teacher, visits, leaves):
                    if paths not in tried:
                        tried.add(paths)
                        self._try(paths, teacher, visits)
            if self._search.ledger.is_decided:
                return

    def _imitations(self, teacher: Teacher, visits: Floats, leaves: int) -> Iterator[Paths]:
        """The first tree weighs all visits alike, and the second by what a wrong action would cost."""
        rows = np.flatnonzero(teacher.policy)
        owner, action = self._leaky.process.owner[rows], self._leaky.action[rows]
        for weights in (visits * self._leaky.has_choice, visits * self._mean_regret(teacher.advantage)):
            yield self._grower.paths(owner, action, weights[owner] * teacher.policy[rows], leaves)

    def _mean_regret(self, advantage: Floats) -> Floats:
        """By situation: how much worse than the best action the others are."""
        process = self._leaky.process
        regret = advantage - process.least(advantage)[process.owner]
        return np.asarray(process.per_state(regret) / np.maximum(np.diff(process.first) - 1, 1))

    def _split(self, paths: Paths, mixture: Mixture) -> tuple[Paths, Floats] | None:
        """The tree with one leaf split, and its shares as before. None if no leaf can be split."""
        leaky, options = self._leaky, []
        labels = leaky.action[leaky.process.argmin(mixture.advantage)]
        weights = mixture.visits * self._mean_regret(mixture.advantage)
        gradient, leaf = mixture.visits[leaky.process.owner] * mixture.advantage, self._leaves(paths)
        for k, path in enumerate(paths):
            items = np.flatnonzero(leaf == k)
            if len(halves := self._grower.paths(items, labels[items], weights[items], 2)) == 2:
                half = np.where(leaf == k, self._leaves(halves), 2)  # the other leaves count as a third
                slopes = leaky.menu.slopes(gradient, half, (3, mixture.shares.shape[1]))[:2]
                gain = (slopes @ mixture.shares[k] - slopes.min(axis=1)).sum()
                options.append((gain, k, (*paths[:k], *(path + test for test in halves), *paths[k + 1 :])))
        if not options:
            return None
        _, k, finer = max(options)
        return finer, np.insert(mixture.shares, k, mixture.shares[k], axis=0)

    def _leaves(self, paths: Paths) -> Ints:
        return leaves_of(paths, self._variables, len(self._leaky.state))

    def _try(self, paths: Paths, teacher: Teacher, visits: Floats, start: Floats | None = None) -> None:
        """Find the best mixture, from the `start` or else from the teacher's, and offer it to the ledger."""
        leaky, ledger, leaf = self._leaky, self._search.ledger, self._leaves(paths)
        taught, is_free = self._mean_choices(teacher, visits, leaf, len(paths))
        start = taught if start is None else start
        mixing = Mixing(leaky, leaf, is_free | (start > 0), self._goal, self._scale)
        mixture = mixing.optimum(start, self._search.clock)
        if self._leader is None or mixture.merit < self._leader[1].merit - LEAF_PRECISION:
            self._leader = paths, mixture
        if mixture.merit >= np.arcsinh((ledger.upper - self._goal[0]) / self._scale[0]) - LEAF_PRECISION:
            return
        for shares in mixing.roundings(mixture.shares):
            policy = leaky.invert(mixing.policy(shares))
            if policy is not None and (checked := ledger.offer_policy(policy)) is not None:
                if checked is ledger.best:
                    self.found = Found(*pruned(paths, shares), mixture.visits)
                return

    def _mean_choices(self, teacher: Teacher, visits: Floats, leaf: Ints, leaves: int) -> tuple[Floats, Mask]:
        """The teacher's mean choice in each leaf, and the actions that the leaf may take."""
        leaky, owner = self._leaky, self._leaky.process.owner
        weights, places = ((visits + SMALLEST_TOTAL) * leaky.has_choice)[owner], (leaf[owner], leaky.action)
        uses, offered = np.zeros((2, leaves, len(leaky.question.mdp.actions.names)))
        np.add.at(uses, places, weights * teacher.policy)
        np.add.at(offered, places, weights)
        rank = np.lexsort((-offered, -uses), axis=1).argsort(axis=1)
        is_free = (rank < max(2, _MOST_SHARES // leaves)) & ((offered > 0) | (rank == 0))
        uses = (uses + SMALLEST_TOTAL * (rank == 0)) * is_free
        return uses / uses.sum(axis=1, keepdims=True), is_free


def _normalised(visits: Floats) -> Floats:
    return np.asarray(visits / (visits.sum() or 1))
