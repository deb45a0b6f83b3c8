"""The pricer for long-run averages in a multichain model.

It works in two stages. The first finds the optimal gain of each end component. The second is a problem of
totals on the transient phase, in which a run may stay in a component at the cost of that gain.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from safedp_opt._checks.duals import Dual, Parts, gain_bounds, priced
from safedp_opt._clock import Clock
from safedp_opt._cmdp import CMDP, Average, MultichainPolicy
from safedp_opt._dp.columns import Column, Ray, rounded
from safedp_opt._dp.gain import GainIteration, Gains, Optimum, RelativeValueIteration, redirected
from safedp_opt._dp.iteration import Iteration
from safedp_opt._dp.linearisation import AverageLineariser, Linearisation, Lineariser
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._dp.potential import PlainCosts, refined_dual
from safedp_opt._dp.value_iteration import ValueIteration
from safedp_opt._markov import graph, longrun, loops
from safedp_opt._markov.green import Strategy
from safedp_opt._markov.process import mask_of
from safedp_opt._markov.wide import Wide, balance
from safedp_opt._model.types import Floats, Ints
from safedp_opt._pricers.interface import Mixture, Occupation, StationaryPricer
from safedp_opt._tolerances import NOISE, ROUNDING, UNDERFLOW

_ONE = np.ones(1)


@dataclass(eq=False, kw_only=True)
class AverageColumn(Column):
    """Its `policy` has a pair for each state of the transient phase, and then one for each recurrent state.

    `values` and `visits` refer to the transient phase.
    """

    class_pairs: Ints
    """The recurrent pairs of one closed class in each end component."""
    stationary: Floats
    """The stationary probability of each of these pairs within its class."""


class AveragePricer(StationaryPricer):
    problem: CMDP[Average]

    def __init__(self, problem: CMDP[Average], clock: Clock, by_values: bool, gap: float) -> None:
        """The dual solutions may fall short of the optimum by a small part of the relative `gap`."""
        super().__init__(problem, clock)
        average = self._average = problem.criterion
        self._by_values = by_values
        self._gains: Gains = (
            RelativeValueIteration(average.process, average.component, clock)
            if by_values
            else GainIteration(average.process, average.component, clock, gap / 100)
        )
        self._transient_iterations = 0
        self._latest: tuple[tuple[bytes, bool], Optimum] | None = None

    @property
    def iterations(self) -> int:
        return self._transient_iterations + self._gains.iterations

    def _iteration(self, amounts: Floats) -> Iteration:
        """For the transient phase."""
        kind = ValueIteration if self._by_values else PolicyIteration
        return kind(self.problem.process, amounts, self.problem.start, self.clock)

    def _optimal_gains(self, multipliers: Floats, roughly: bool = False) -> Optimum:
        if not self._average.process.size:
            return Optimum(np.zeros(0, dtype=np.intp), np.zeros(0))
        key = (multipliers.tobytes(), roughly)
        if self._latest is None or self._latest[0] != key:
            self._latest = (key, self._gains.optimum(multipliers @ self._average.rates, roughly))
        return self._latest[1]

    def _optimal_classes(self, multipliers: Floats, roughly: bool) -> tuple[Ints, Ints, Floats]:
        """A gain-optimal policy, its best class in each component, and their stationary probabilities."""
        average, (policy, _, visits, classes) = self._average, self._optimal_gains(multipliers, roughly)
        if classes is None:
            cost = multipliers @ average.rates[:, policy]
            classes = longrun.best_classes(average.process.select(policy), cost, average.component, visits)
        return policy, *classes

    def _with_gains(self, amounts: Floats, rates: Floats, class_pairs: Ints, stationary: Floats) -> Floats:
        """The `amounts` of the transient phase, with the classes' average `rates` as those of staying."""
        average, amounts = self._average, amounts.copy()
        component = average.component[average.process.owner[class_pairs]]
        for row, own in zip(amounts, rates[:, class_pairs], strict=True):
            row[average.stay] = np.bincount(component, stationary * own, len(average.stay))
        return amounts

    def _column(
        self,
        transient: Ints,
        recurrent: Ints,
        states: Ints,
        stationary: Floats,
        multipliers: Floats | None = None,
    ) -> AverageColumn | Ray:
        """Evaluate a policy for each phase, with `states` as the classes to stay in.

        Given `multipliers`, the policy of the transient phase is first made optimal for them.
        """
        amounts = self._with_gains(self.problem.amounts, self._average.rates, recurrent[states], stationary)
        iteration = self._iteration(amounts[:1] if multipliers is None else (multipliers @ amounts)[None])
        column = iteration.evaluate(transient)
        if multipliers is not None:
            if isinstance(best := iteration.optimum(_ONE, column), Column):
                column = best
            else:
                pairs = np.flatnonzero(best.flow)
                if ray := self._iteration(amounts).negative_cycle(pairs, best.flow[pairs], multipliers):
                    return ray
        self._transient_iterations += iteration.iterations
        visits = iteration.visits(column)
        return AverageColumn(
            np.append(column.policy, recurrent),
            column.values,
            amounts[:, column.policy] @ visits,
            visits=visits,
            rough_visits=np.bincount(states, stationary, len(recurrent)).astype(float),
            class_pairs=recurrent[states],
            stationary=stationary,
        )

    def first(self) -> Column:
        classes = self._optimal_classes(np.eye(1, len(self.problem.amounts))[0], roughly=False)
        column = self._column(self.problem.stopping_policy, *classes)
        assert isinstance(column, Column)
        return column

    def best_response(self, multipliers: Floats, near: Column, precision: float = 0.0) -> Column | Ray:
        classes = self._optimal_classes(multipliers, roughly=precision > 0)
        return self._column(near.policy[: self.problem.process.size], *classes, multipliers)

    def duals(self, multipliers: Floats, best: Column, rounding_allowance: float) -> Iterator[Dual]:
        optimum, transient = self._optimal_gains(multipliers), best.policy[: self.problem.process.size]
        yield from self._dual(multipliers, (optimum.bias,), transient, rounding_allowance)
        if optimum.bias.size:
            correction = self._gains.correction(*priced(multipliers, self._average.rates), optimum)
            yield from self._dual(multipliers, (optimum.bias, *correction), transient, rounding_allowance)

    def duals_from(self, multipliers: Floats, values: Floats, rounding_allowance: float) -> Iterator[Dual]:
        transient = self.problem.stopping_policy
        yield from self._dual(multipliers, (values,), transient, rounding_allowance)
        if values.size:
            step = self._gains.relative_value_iteration(multipliers @ self._average.rates, values)
            yield from self._dual(multipliers, (values, step), transient, rounding_allowance)

    def _dual(
        self, multipliers: Floats, bias: Parts, transient: Ints, rounding_allowance: float
    ) -> Iterator[Dual]:
        """Yield the dual solution with this bias, if there is one.

        The bias bounds the gain of each component from below. The potential is the optimal value of the
        transient phase, with those bounds as the costs of staying. Policy iteration starts from the policy
        `transient`.
        """
        problem, average, stay = self.problem, self._average, self._average.stay
        cost, gross = multipliers @ problem.amounts, multipliers @ problem.gross
        gains = gain_bounds(average.process, average.component, *priced(multipliers, average.rates), bias)
        cost[stay] = gains[self._gains.anchors]
        gross[stay] = np.abs(cost[stay])
        if not np.isfinite(cost).all():
            return
        iteration = self._iteration(cost[None])
        if isinstance(best := iteration.optimum(_ONE, iteration.evaluate(transient)), Ray):
            return

        # If the best component is reached almost surely, a constant potential needs no correction.
        can_stop = np.delete(problem.process.exit, stay).any()
        level = cost[stay].min(initial=0 if can_stop else np.inf)
        if np.delete(cost, stay).min(initial=0) == 0 and best.cost - level <= NOISE * abs(level):
            yield Dual(multipliers, (np.full(problem.process.size, level - 2 * ROUNDING * abs(level)),), bias)
            return
        costs = PlainCosts(problem.process, cost[None], gross[None])
        if finer := refined_dual(costs, iteration, _ONE, best.policy, best.values[0], rounding_allowance):
            yield Dual(multipliers, finer.dual.parts, bias)

    def occupation(self, column: Column) -> Occupation:
        process = self.problem.process
        flow = np.bincount(column.policy[: process.size], column.visits, process.pairs).astype(float)
        return self.occupation_of(flow, column)

    def occupation_of(self, flow: Floats, source: Column) -> Occupation:
        assert isinstance(source, AverageColumn)
        rates, classes = self._average.rates, (source.class_pairs, source.stationary)
        amounts = self._with_gains(self.problem.amounts, rates, *classes)
        gross = self._with_gains(self.problem.gross, np.abs(rates), *classes)
        return Occupation(source, flow, amounts @ flow, gross @ flow)

    def _staying(self, flow: Floats, pairs: Ints) -> Floats:
        """For each of these recurrent pairs, the probability that `flow` stays in its component."""
        average = self._average
        return flow[average.stay][average.component[average.process.owner[pairs]]]

    def policies(
        self, mixture: Mixture, fallback: Ints, allowance: float, clock: Clock
    ) -> Iterator[MultichainPolicy]:
        yield self._mixed(mixture, fallback, lambda column: Wide.of(np.maximum(column.stationary, UNDERFLOW)))

        # If the columns concentrate on distant states, then frequencies that underflow decide how the mixed
        # policy divides its time. They are computed again, with a wider range of exponents.
        columns = [part.source for _, part in mixture if isinstance(part.source, AverageColumn)]
        if len(columns) > 1 and min(column.stationary.min(initial=1) for column in columns) < UNDERFLOW:
            yield self._mixed(mixture, fallback, self._wide_stationary)

    def _wide_stationary(self, column: AverageColumn) -> Wide:
        states = self._average.process.owner[column.class_pairs]
        chain = self._average.process.select(column.class_pairs).restrict(states)[0]
        return balance(chain, self._average.component[states])

    def _mixed(
        self, mixture: Mixture, fallback: Ints, stationary: Callable[[AverageColumn], Wide]
    ) -> MultichainPolicy:
        """Mix the columns' long-run frequencies. An unused component keeps the class of the first column."""
        recurrent, component = self._average.process, self._average.component
        columns = [(share, p.flow, p.source) for share, p in mixture if isinstance(p.source, AverageColumn)]
        pairs = np.concatenate([column.class_pairs for *_, column in columns])
        mass = np.concatenate(
            [share * self._staying(flow, column.class_pairs) for share, flow, column in columns]
        )
        frequencies = (Wide.of(mass) * Wide.joined(*(stationary(column) for *_, column in columns)))[mass > 0]
        pairs = pairs[mass > 0]

        # Every pair in use keeps a positive probability, which preserves the mixture's recurrent classes.
        chances = np.maximum(frequencies.shares(recurrent.owner[pairs]).floats, UNDERFLOW)
        policy, spare = np.bincount(pairs, chances, recurrent.pairs).astype(float), columns[0][2].class_pairs
        policy[spare[~np.isin(component[recurrent.owner[spare]], component[recurrent.owner[pairs]])]] = 1
        return MultichainPolicy(
            np.sum([share * part.flow for share, part in mixture], axis=0),
            fallback[: self.problem.process.size],
            policy,
            np.bincount(recurrent.owner[pairs], frequencies.floats, recurrent.size).astype(float),
        )

    def fallback_from(self, multipliers: Floats, values: Floats) -> Ints:
        return self.problem.stopping_policy

    def policy_of(self, flow: Floats, fallback: Ints) -> MultichainPolicy:
        """A recurrent state without a frequency is directed to those of its component that have one."""
        uses, frequencies = np.split(flow, [self.problem.process.pairs])
        recurrent, component = self._average.process, self._average.component
        visits = recurrent.per_state(frequencies)
        is_lost = (visits == 0) & (np.bincount(component, visits) > 0)[component]
        policy = mask_of(redirected(recurrent, recurrent.first[:-1], is_lost), recurrent.pairs).astype(float)
        np.divide(frequencies, visits[recurrent.owner], out=policy, where=visits[recurrent.owner] > 0)
        return MultichainPolicy(uses, fallback, self._on_closed_classes(policy), visits)

    def _on_closed_classes(self, policy: Floats) -> Floats:
        recurrent = self._average.process
        return np.asarray(policy * (loops.closed_classes(recurrent.chain(policy)) >= 0)[recurrent.owner])

    def column_within(self, flow: Floats, fallback: Ints) -> tuple[Column, Floats]:
        """In each component, the recurrent class is built around the most frequent pair."""
        uses, frequencies = np.split(flow, [self.problem.process.pairs])
        recurrent, component = self._average.process, self._average.component
        policy = recurrent.argmin(-frequencies)
        is_used, anchors = frequencies[policy] > 0, longrun.leaders(frequencies[policy], component)
        keeps_pair = graph.reachable(recurrent.select(policy[is_used]), anchors) & is_used
        keeps_pair[anchors] = True
        policy = redirected(recurrent, policy, ~keeps_pair)
        guess = frequencies[policy]
        classes = longrun.best_classes(recurrent.select(policy), -guess, component, guess)
        column = self._column(rounded(self.problem.process, uses, fallback), policy, *classes)
        assert isinstance(column, AverageColumn)
        own_uses, own_frequencies = self.occupation(column).flow, np.zeros(recurrent.pairs)
        own_frequencies[column.class_pairs] = self._staying(own_uses, column.class_pairs) * column.stationary
        return column, np.append(own_uses, own_frequencies)

    def lineariser(self) -> Lineariser | None:
        """Every run must end up in the same component, and no total may accrue before that."""
        problem, average = self.problem, self._average
        can_stop = np.delete(problem.process.exit, average.stay).any()
        if len(average.stay) != 1 or can_stop or problem.amounts.any() or not average.rates[0].any():
            return None
        return AverageLineariser(average.process, average.rates, Strategy())

    def policy_at(self, point: Linearisation) -> MultichainPolicy:
        problem = self.problem
        visits = (iteration := self._iteration(problem.amounts[:1])).visits(
            iteration.evaluate(problem.stopping_policy)
        )
        uses = np.bincount(problem.stopping_policy, visits, problem.process.pairs).astype(float)
        recurrent = self._on_closed_classes(point.probabilities)
        return MultichainPolicy(uses, problem.stopping_policy, recurrent, point.visits)
