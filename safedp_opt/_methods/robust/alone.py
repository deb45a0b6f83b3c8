"""The best worst case of one measure, by robust policy iteration (Iyengar 2005; Nilim and El Ghaoui 2005).

    V(i) = min over k at i of max over p in the intervals of k of Σ p(j)·(gain(j) + γ·V(j))

Nature's reply to V is one ordinary model, whose optimum is the bound.
"""

import numpy as np

from safedp_opt._checks.gap import closes
from safedp_opt._checks.robust_ledger import RobustLedger, Trial, Worst
from safedp_opt._markov import traps
from safedp_opt._markov.arena import Aim, Arena, Payoff
from safedp_opt._markov.games import Game
from safedp_opt._markov.lookahead import differ, looked_ahead
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.robust.ordinary import Ordinary
from safedp_opt._methods.settings import Settings
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import SIGNIFICANT

_MOST_MODELS, _MOST_SWEEPINGS, _MOST_IMPROVEMENTS = 10, 10, 100


def solve_alone(arena: Arena, barrier: Payoff, ledger: RobustLedger, settings: Settings) -> Floats:
    """Returns nature's last reply. Every pair of the arena must be viable."""
    aim, payoff = ledger.objective, arena.payoff(ledger.objective)
    chances, held = arena.nominal, None
    if aim.term.criterion == "reach":
        ledger.accept(min(aim.sign, 0))
    if payoff.gains.min(initial=0) < 0 and aim.term.criterion == "reach":
        held = _improved(
            Trial(arena, leaving(arena, barrier, _swept(arena, payoff, settings))), ledger, settings
        )
        chances = _reply(held, aim)
    for iteration in range(_MOST_MODELS):
        if ledger.is_decided:
            break
        settings.clock.check()
        ordinary = Ordinary(arena, chances, [payoff], np.zeros(0), barrier, settings)
        ledger.accept(ordinary.bound, ordinary.witness([]))
        ledger.remark(*ordinary.ledger.remarks)
        if ledger.is_decided:
            break
        trial = Trial(
            arena, leaving(arena, barrier, ordinary.policy(uniform(arena) if held is None else held.policy))
        )
        if held is not None:  # in each state, the better of two policies is at least as good as both
            old, new = held.worst(aim).values, trial.worst(aim).values
            if (
                not differ(old[np.isfinite(old)], np.minimum(old, new)[np.isfinite(old)])
                and (np.isinf(old) <= np.isinf(new)).all()
            ):
                break
            trial = Trial(arena, np.where((new < old)[arena.owner], trial.policy, held.policy))
        held = _improved(_made_finite(trial, aim), ledger, settings)
        chances = _reply(held, aim)
        settings.clock.report(iteration + 1, ledger.lower, ledger.upper)
    return chances


def uniform(arena: Arena) -> Floats:
    return 1 / np.bincount(arena.owner)[arena.owner]


def leaving(arena: Arena, barrier: Payoff, policy: Floats) -> Floats:
    """The policy, changed where nature could hold the run for ever in states that it must leave."""
    game = arena.game(barrier._replace(is_open=np.isinf(barrier.forever) & arena.is_running))
    if (is_held := game.goes_on & ~traps.ending(game.under(policy)).states).any():
        rest = game.select(is_held[game.owner])
        return _switched(policy, rest, traps.ending(rest).deciding)
    return policy


def _swept(arena: Arena, payoff: Payoff, settings: Settings) -> Floats:
    """For a probability that should be high: value iteration from zero, with a policy that keeps its ties.

    Near a probability of one, most actions tie. Those that first raised the value are the ones that lead on.
    """
    game, policy = arena.game(payoff), uniform(arena)
    values: Floats = np.zeros(len(arena.start))
    for _ in range(_MOST_SWEEPINGS):
        settings.clock.check()
        before, values = values, looked_ahead(game, values, sign=-1)
        policy = greedy(game, values, policy)
        if not differ(before, values) or closes(
            arena.start @ (payoff.initial + values), -1, settings.gap / 4
        ):
            break
    return policy


def _made_finite(trial: Trial, aim: Aim) -> Trial:
    """Where nature can make a total go on for ever, head for the states where she cannot, if that is sure."""
    arena, is_infinite = trial.arena, np.isinf(trial.worst(aim).values)
    if not is_infinite.any():
        return trial
    payoff = arena.payoff(aim)._replace(is_open=is_infinite, forever=np.where(is_infinite, np.inf, 0.0))
    game = arena.game(payoff)
    viable = game.select(traps.viable_rows(game))
    pairs = viable.pairs[traps.ending(viable).deciding]
    changes = mask_of(arena.owner[pairs], game.size)[arena.owner]
    return Trial(arena, np.where(changes, mask_of(pairs, len(changes)), trial.policy))


def _improved(trial: Trial, ledger: RobustLedger, settings: Settings) -> Trial:
    arena, aim = trial.arena, ledger.objective
    whole = arena.game(arena.payoff(aim))
    for _ in range(_MOST_IMPROVEMENTS):
        ledger.offer(trial)
        if ledger.is_decided:
            break
        settings.clock.check()
        values = trial.worst(aim).values
        game = _finite_part(whole, values)
        finite = np.where(np.isinf(values), 0.0, values)
        for ahead in (looked_ahead(game, finite, sign=-1), finite):
            if (policy := greedy(game, ahead, trial.policy)) is not trial.policy:
                better = Trial(arena, policy)
                new = better.worst(aim, ahead).values[game.goes_on]
                if np.isfinite(new).all() and differ(
                    values[game.goes_on], np.minimum(new, values[game.goes_on])
                ):
                    break
        else:
            break
        trial = better
    return trial


def _finite_part(game: Game, values: Floats) -> Game:
    is_infinite = np.isinf(values)
    return game.select(game.intervals.sums(is_infinite[game.successor] | is_infinite[game.source]) == 0)


def _advantages(game: Game, values: Floats) -> tuple[Floats, Floats]:
    """By row: the worst step less the state's value, and the rounding noise in that."""
    scores, sizes = game.scores(values)
    chances = game.intervals.reply(scores)
    moves = game.source != game.successor
    return game.intervals.sums(chances * scores), SIGNIFICANT * game.intervals.sums(
        chances * (sizes + moves * np.abs(values[game.source]))
    )


def greedy(game: Game, values: Floats, policy: Floats) -> Floats:
    """A state keeps its choice unless another is clearly better. With no change, this is `policy` itself."""
    advantage, noise = _advantages(game, values)
    best, held = game.best_rows(-advantage - noise), game.by_state(policy[game.pairs] * (advantage - noise))
    if not (best := best[(advantage + noise)[best] < held[game.owner[best]]]).size:
        return policy
    return _switched(policy, game, best)


def _switched(policy: Floats, game: Game, rows: Ints) -> Floats:
    """The policy that takes these rows in their states, in place of the game's other rows there."""
    changed = policy.copy()
    changed[game.pairs[mask_of(game.owner[rows], game.size)[game.owner]]] = 0
    changed[game.pairs[rows]] = 1
    return changed


def tied_pairs(trial: Trial, aim: Aim) -> Mask:
    """The pairs that are as good as the policy's own, and those at which the measure is decided."""
    arena, values = trial.arena, trial.worst(aim).values
    game = _finite_part(whole := arena.game(arena.payoff(aim)), values)
    advantage, noise = _advantages(game, np.where(np.isinf(values), 0.0, values))
    tied = ~mask_of(whole.pairs, len(arena.owner)) | (trial.policy > 0)
    tied[game.pairs[advantage <= noise]] = True
    return tied


def scores_of(arena: Arena, aim: Aim, worst: Worst) -> Floats:
    """By entry: what nature gains by it. A state of infinite value counts as twice the largest other."""
    payoff, is_infinite = arena.payoff(aim), np.isinf(worst.values)
    most = np.abs(worst.values[~is_infinite]).max(initial=0) + np.abs(payoff.gains).max(initial=0)
    values = np.where(is_infinite, 2 * most + 1, worst.values)
    return (payoff.gains + payoff.discount * values[arena.successor]) * payoff.is_open[
        arena.owner[arena.intervals.row]
    ]


def _reply(trial: Trial, aim: Aim) -> Floats:
    """Where the policy acts, her own strategy: at ties, another reply might hold the run to no purpose."""
    arena, worst = trial.arena, trial.worst(aim)
    is_used = ((trial.policy > 0) & np.isfinite(worst.values)[arena.owner])[arena.intervals.row]
    return np.where(is_used, worst.chances, arena.intervals.reply(scores_of(arena, aim, worst)))
