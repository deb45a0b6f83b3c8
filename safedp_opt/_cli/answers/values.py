"""The answer of `values`."""

from safedp_opt._cli.delivery import Answer
from safedp_opt._plots.values import values_panels
from safedp_opt._reports.values import values_page
from safedp_opt._results.values import Values


def values_answer(values: Values) -> Answer:
    return Answer(
        lambda: values_page(values),
        values.to_dict,
        values.notes,
        lambda: [("states", values.states)],
        lambda: values_panels(values),
    )
