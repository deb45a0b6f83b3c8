"""The report of any result, as Python shows it."""

from safedp_opt._reports.comparison import comparison_page
from safedp_opt._reports.evaluation import evaluation_page
from safedp_opt._reports.front import front_page
from safedp_opt._reports.page import Page
from safedp_opt._reports.solution import solution_page
from safedp_opt._reports.values import values_page
from safedp_opt._results.comparison import Comparison
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.examination import Examination
from safedp_opt._results.front import Front
from safedp_opt._results.solution import Solution
from safedp_opt._results.values import Values


def page_of(result: object) -> Page:
    match result:
        case Solution():
            page = solution_page(result, safest=result.least_risk is not None)
        case Values():
            page = values_page(result)
        case Front():
            page = front_page(result, None)
        case Evaluation():
            page = evaluation_page(Examination(result, risk=result.risk, stops=result.stops))
        case Comparison():
            page = comparison_page(result)
        case _:
            raise TypeError(f"a {type(result).__name__} has no report")
    page.notes(result.notes)
    return page
