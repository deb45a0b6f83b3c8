"""`export` of a `Solution` or an `Evaluation`: its policy as a Python module."""

from os import PathLike

from safedp_opt._files.policy_module import write_module
from safedp_opt._model.errors import ModelError
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.solution import Solution


def export(result: Solution | Evaluation, path: str | PathLike[str]) -> None:
    if isinstance(result, Solution):
        horizon, rules = result._played.horizon, result._complete_rules
        about = [repr(result), *(result._tree.sentences() if result._tree else ())]
    elif result._is_estimate:
        raise ModelError(
            "a given policy is not exported from counts or a log, since the model lacks the states and "
            "actions that were never observed. Export the answer of solve, or evaluate on a model that has "
            "them all."
        )
    else:
        horizon, rules, about = result._request.horizon, result._rules, [repr(result)]
    write_module(path, rules, horizon, about)
