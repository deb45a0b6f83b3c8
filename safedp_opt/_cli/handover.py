"""The options `--rules` and `--export`."""

import safedp_opt as sd
from safedp_opt._cli.delivery import Answer
from safedp_opt._cli.progress import progress
from safedp_opt._files.policy_module import check_module_name
from safedp_opt._files.text import user_path
from safedp_opt._model.errors import ModelError
from safedp_opt._model.trees import check_rule_count


def check_handover(rules: int | None, export: str | None) -> None:
    """Refuse a bad value before the solve."""
    if rules is not None:
        check_rule_count(rules)
    if export is not None:
        check_module_name(export)


def simplified(best: sd.Solution, rules: int | None, time_limit: str | None) -> sd.Solution:
    if rules is None or best._checked is None:
        return best
    with progress("growing trees"):
        return best.simplify(rules, time_limit=time_limit)


def with_export(answer: Answer, result: sd.Solution | sd.Evaluation, path: str | None) -> tuple[Answer, bool]:
    """The answer, with a note on the exported module; and whether all was written that was asked for."""
    if path is None:
        return answer, True
    try:
        with progress("exporting"):
            result.export(path)
    except ModelError as error:
        older = f" {path} is an older file." if user_path(path).exists() else ""
        return answer.with_note(f"Warning: nothing was exported: {error}{older}", export=None), False
    return answer.with_note(f"The policy is in {path}, as the class Policy.", export=path), True
