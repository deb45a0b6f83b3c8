"""A decision tree in a report: its rules, and what its simplicity costs."""

from safedp_opt._model.trees import Tree
from safedp_opt._reports.page import Page
from safedp_opt._reports.words import number
from safedp_opt._results.solution import Solution


def add_tree(page: Page, simple: Solution, tree: Tree) -> None:
    """Every rule is shown whole, however long the report gets, since a part of them would not be safe."""
    assert simple._full is not None
    if simple.objective is not None and (full := simple._full.objective) is not None:
        loss = simple._question.goal.sign * (simple.objective - full)
        share = f" ({100 * loss / abs(full):.3g}%)" if full else ""
        cost = f"{number(loss, 3)}{share}" if loss > simple._gap * abs(full) else "nothing"
        page.fact("simplicity costs", f"{cost}, against the full policy's {number(full)}")
    page.lines += tree.sentences()
