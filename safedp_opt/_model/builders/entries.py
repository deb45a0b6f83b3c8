"""The names in a model that lists each state's actions, and each action's resources, as entries of a dict."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from safedp_opt._model.labels import Coded
from safedp_opt._model.spelling import kept_apart
from safedp_opt._model.types import Floats, Ints

OWN_ENTRY = "each has its own entry"


def actions_and_resources(
    actions: Iterable[Hashable], pair_state: Ints, uses: Mapping[str, Mapping[int, float]]
) -> tuple[Coded, dict[str, Floats], list[str]]:
    """With notes. `uses` has each resource's amounts by pair; a pair that does not name it uses none.

    The spellings of a name are merged, unless one state or action has an entry for two of them.
    """
    counts = np.array([len(own) for own in uses.values()], dtype=np.intp)
    pairs = np.fromiter((pair for own in uses.values() for pair in own), dtype=np.intp)
    amounts = np.fromiter((amount for own in uses.values() for amount in own.values()), dtype=float)
    codes, names = Coded(np.repeat(np.arange(len(uses)), counts), tuple(uses)).respelt(pairs)
    table = np.zeros((len(names), len(pair_state)))
    table[codes, pairs] = amounts
    labels = Coded.of(actions).respelt(pair_state)
    notes = kept_apart(OWN_ENTRY, actions=labels.names, resources=names)
    return labels, dict(zip(map(str, names), table, strict=True)), notes
