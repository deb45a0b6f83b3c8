"""The answer of `compare`."""

from safedp_opt._cli.delivery import Answer
from safedp_opt._plots.comparison import comparison_panels
from safedp_opt._reports.comparison import comparison_page
from safedp_opt._results.comparison import Comparison


def comparison_answer(comparison: Comparison) -> Answer:
    convergence = comparison.convergence
    return Answer(
        lambda: comparison_page(comparison),
        comparison.to_dict,
        comparison.notes,
        lambda: [("rows", comparison.rows), ("convergence", convergence if len(convergence) else None)],
        lambda: comparison_panels(comparison),
    )
