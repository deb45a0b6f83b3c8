"""Beam search for a small multidimensional multiple-choice knapsack problem."""

import numpy as np

from safedp_opt._model.types import Floats, Ints

_BEAM, _MOST_ITEMS, _PATIENCE = 24, 24, 3


def penalised(totals: Floats, penalties: Floats) -> Floats:
    """Return totals[0] + Σ_j penalties[j] max(totals[1 + j], 0): the cost plus the penalised violations."""
    return np.asarray(totals[0] + penalties @ np.maximum(totals[1:], 0))


def improving_item_sets(
    totals: Floats, effects: Floats, group: Ints, penalties: Floats, gain: float
) -> list[Ints]:
    """Return sets of items of increasing size, each with a `penalised` total at least `gain` below the last.

    An item is a column of `effects`, which it adds to `totals`. A set has at most one item of each `group`.
    """
    sums, chosen = totals[:, None], np.zeros((1, 0), dtype=np.intp)
    groups, group = np.unique(group, return_inverse=True)
    least = float(penalised(totals, penalties))
    found: list[Ints] = []
    for size in range(1, _MOST_ITEMS + 1):
        scores = penalised((sums[:, :, None] + effects[:, None, :]).reshape(len(sums), -1), penalties)
        taken = np.zeros((len(chosen), len(groups)), dtype=bool)
        np.put_along_axis(taken, group[chosen], True, axis=1)
        scores[taken[:, group].ravel()] = np.inf
        # The same set can be reached in several orders, so take extra candidates and remove the duplicates.
        best = lowest(scores, 3 * _BEAM)
        if not best.size:
            break
        parent, item = np.divmod(best, len(group))
        sets = np.sort(np.column_stack([chosen[parent], item]), axis=1)
        kept = list({items.tobytes(): j for j, items in enumerate(sets)}.values())[:_BEAM]
        sums, chosen = sums[:, parent[kept]] + effects[:, item[kept]], sets[kept]
        if scores[best[0]] < least - gain:
            least = scores[best[0]]
            found.append(chosen[0])
        elif size >= _PATIENCE + (len(found[-1]) if found else 0):
            break
    return found


def lowest(scores: Floats, count: int) -> Ints:
    """Return the indices of the `count` lowest finite scores, lowest first."""
    some = np.argpartition(scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    some = some[np.argsort(scores[some], kind="stable")]
    return some[np.isfinite(scores[some])]
