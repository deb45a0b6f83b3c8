"""The splits of a decision tree, grown best first by scikit-learn's CART."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from safedp_opt._model.trees import Path, Test
from safedp_opt._model.types import Floats, Ints, sp
from safedp_opt._model.variable import Variable
from safedp_opt._tolerances import SIGNIFICANT


class Grower:
    """A variable with numbers is one column of its codes. One with names has a column for each name."""

    def __init__(self, variables: Sequence[Variable], count: int) -> None:
        self._variables = variables
        blocks = [sp.csc_array((count, 0)), *map(_columns, variables)]
        self._features = sp.hstack(blocks, format="csr")
        self._offsets = np.cumsum([block.shape[1] for block in blocks])

    def paths(self, items: Ints, labels: Ints, weights: Floats, leaves: int) -> tuple[Path, ...]:
        """The leaves, in depth-first order, of the tree that predicts the items' labels."""
        from sklearn.tree import DecisionTreeClassifier

        counts = weights > SIGNIFICANT * weights.max(initial=0)
        if leaves == 1 or not self._variables or not counts.any():
            return ((),)
        rows = self._features[items[counts]]
        features = sp.csr_array(
            (rows.data, rows.indices.astype(np.intc), rows.indptr.astype(np.intc)), rows.shape
        )
        classifier = DecisionTreeClassifier(max_leaf_nodes=leaves, random_state=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The number of unique classes")  # as a small model may have
            tree = classifier.fit(features, labels[counts], weights[counts] / weights.max()).tree_

        def below(node: int, path: Path) -> Iterator[Path]:
            if tree.children_left[node] < 0:
                yield path
                return
            k = int(np.searchsorted(self._offsets, tree.feature[node], side="right")) - 1
            sides = tree.children_left[node], tree.children_right[node]
            if self._variables[k].numbers is None:
                code, sides = int(tree.feature[node] - self._offsets[k]), sides[::-1]
            else:
                code = int(np.floor(tree.threshold[node]))
            for answer, child in zip((True, False), sides, strict=True):
                yield from below(child, (*path, Test(k, code, answer)))

        return tuple(below(0, ()))


def _columns(variable: Variable) -> sp.csc_array:
    if variable.numbers is not None:
        return sp.csc_array(variable.codes[:, None])
    known = np.flatnonzero(variable.codes >= 0)
    shape = (len(variable.codes), variable.size)
    return sp.csc_array((np.ones(len(known)), (known, variable.codes[known])), shape=shape)
