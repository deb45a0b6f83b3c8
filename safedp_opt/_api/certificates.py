"""`verify`, and the writing of a certificate."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safedp_opt._api.robust_certificates import robust_content
from safedp_opt._certificates import verifier
from safedp_opt._certificates.bounds import BoundTask
from safedp_opt._certificates.making import Answer, NoCertificate, make_certificate
from safedp_opt._certificates.statement import Names, model_file, question_file
from safedp_opt._checks.gap import Status
from safedp_opt._collector import collector_paused
from safedp_opt._files.atomic import atomic_path
from safedp_opt._files.text import user_path
from safedp_opt._files.writing import names_as_text
from safedp_opt._model.assurance import no_guarantee, not_within_intervals
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.mdp import MDP, believed, indexed
from safedp_opt._model.request import set_named
from safedp_opt._results.solution import Solution
from safedp_opt._results.verification import Verification


def verify(mdp: MDP, certificate: str | os.PathLike[str], *, trust_estimate: bool = False) -> Verification:
    """Check a certificate's claim on the model, in exact arithmetic. The result is true if it is proven.

    Raises `ModelError` if the file is no certificate.
    """
    return verify_content(believed(mdp, trust_estimate), read_certificate(certificate), certificate)


def verify_content(
    mdp: MDP, content: Any, path: str | os.PathLike[str], copy: str | None = None
) -> Verification:
    """Verify a certificate that has been read. `copy` names a file to write the verifier's model to."""
    model = certifiable(mdp)
    with _reporting_malformed(path), collector_paused():
        file = _verifier_model(model, _names(model), content["question"])
        if copy is not None:
            with atomic_path(copy) as temporary:
                temporary.write_text(
                    json.dumps({"format": 3 if model.intervals else 2, **file}) + "\n", encoding="utf-8"
                )
        return _run_verifier(file, content)


def certifiable(mdp: MDP) -> Indexed:
    if (model := indexed(mdp)).is_estimate:
        raise no_guarantee("a certificate")
    if model.intervals is not None and (model.outcomes is not None or model.only_means):
        raise not_within_intervals("a certificate for amounts that depend on the outcome")
    return model


def read_certificate(path: str | os.PathLike[str]) -> Any:
    with _reporting_malformed(path):
        content = verifier.load(user_path(path))
        if (version := content["format"]) != "1":
            raise ValueError(f"its format is {str(version)[:20]}, and this version reads format 1")
        if not isinstance(content["question"], dict):
            raise ValueError("its question is no JSON object")
        return content


def is_of_property(content: Any) -> bool:
    """Whether the certificate answers a property, so that the model is to be read as a model checker would.

    That reading can leave the target and forbidden sets empty, so the question must not refer to them.
    """
    asked = content["question"]
    return asked.get("property") is True and not any(
        json.dumps(word) in json.dumps(asked) for word in ("risk", "relative", "target", "forbidden")
    )


@contextlib.contextmanager
def _reporting_malformed(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror or error}. Check the name.") from None
    except verifier.MALFORMED as error:
        if isinstance(error, KeyError):
            fault = f"it lacks {str(error)[:60]}"
        elif isinstance(error, ValueError):
            fault = str(error)[:200]
        else:
            fault = "a table, a list or a number is not where the format has one"
        raise ModelError(
            f"{path} is no certificate that can be read: {fault}. Name the model first, and then a file "
            "from solve --certificate."
        ) from None


def _run_verifier(model: dict[str, Any], content: Any) -> Verification:
    try:
        facts = verifier.verify(model, content)
    except verifier.Refuted as fault:
        return Verification(proven=False, message=f"Not proven: {fault}.")
    claim = content["claim"]
    has_figures = claim["status"] != "infeasible"
    objective, bound = (
        float(verifier.number(x)) if x and has_figures else None for x in (claim["objective"], claim["bound"])
    )
    return Verification(
        proven=True, message="\n".join(facts), status=claim["status"], objective=objective, bound=bound
    )


def _names(mdp: Indexed) -> Names:
    states, actions, _ = names_as_text(mdp)
    return Names(states, [str(actions.names[code]) for code in actions.codes.tolist()])


def _verifier_model(mdp: Indexed, names: Names, asked: Any) -> dict[str, Any]:
    """Return the model with the sets and amounts that `asked` names. The verifier reports unknown names."""
    sets, amounts, states = {}, [], set(names.states)
    for part in (asked["objective"], *asked["constraints"]):
        set_names = list(verifier.listed(part.get("until")))
        if part["criterion"] == "reach":
            set_names += verifier.listed(part.get("of"))
        else:
            amounts += verifier.listed(part.get("of"))
        for name in set_names:
            if name in mdp.sets or name not in states:
                with contextlib.suppress(ModelError):
                    sets[name] = set_named(mdp, name)
    return model_file(mdp, names, sets, amounts)


def certify(solution: Solution, path: str | os.PathLike[str]) -> Verification:
    """Write a certificate. The file appears only after the verifier has read it back and accepted it."""
    certifiable(solution.mdp)
    try:
        _require_claim(solution)
        question = solution._question
        names = _names(question.user_model)
        asked = question_file(question, names, solution._gap, _counted_steps(solution))
        model = _verifier_model(question.user_model, names, asked)
        with atomic_path(path) as temporary, collector_paused():
            _write(temporary, _certificate_content(solution, model, asked, names))
            if not (verdict := _run_verifier(model, verifier.load(temporary))):
                raise verifier.Refuted(verdict.message)
    except ModelError:
        raise
    except NoCertificate as reason:
        raise ModelError(f"no certificate was written: {reason}.") from None
    except (verifier.Refuted, ValueError) as fault:
        raise ModelError(
            f"no certificate was written: the verifier refuses the evidence ({fault})."
        ) from None
    return verdict


def _counted_steps(solution: Solution) -> int:
    """The step at which the count stops, in the policy and in the proof of its bound."""
    question, policy, dual = solution._question, solution._checked, solution._dual
    if solution._hardest is not None:
        return question.run_length or max(
            1, solution._play.rules.last_step if policy else 0, solution._hardest.steps
        )
    if question.is_partly_discounted:
        return max(1, policy.probabilities.shape[0] - 1 if policy else 0, dual.steps if dual else 0)
    steps = question.memory.step if question.memory else None
    return question.run_length or (1 if steps is None else max(int(steps.max()), 1))


def _require_claim(solution: Solution) -> None:
    question = solution._question
    if solution.status in (Status.UNKNOWN, Status.UNBOUNDED):
        raise NoCertificate(f"the status is {solution.status}; optimal, feasible and infeasible have one")
    if tails := solution._asked.tails:
        raise NoCertificate(f"the verifier does not count a total so far, as {tails[0]} needs")
    if solution._asked.best_case:
        raise NoCertificate(
            "the verifier checks the worst case. Solve worst_model(), and certify that answer"
        )
    if solution._is_edited:
        raise NoCertificate("the Pyomo model was edited. State the edits by subject_to= or minimize=")
    steps = _counted_steps(solution)
    moves = max(len(question.mdp.cost) * (question.horizon or 1), len(question.user_model.cost) * steps)
    if moves > verifier.MOST_MOVES:
        raise NoCertificate(
            f"with its memory the question has {moves:,} state-action pairs, and the verifier takes "
            f"{verifier.MOST_MOVES:,}. Use a shorter horizon or a smaller model"
        )


def _certificate_content(
    solution: Solution, model: dict[str, Any], asked: dict[str, Any], names: Names
) -> dict[str, Any]:
    if solution._hardest is not None:
        return robust_content(solution, verifier.Model(model), asked, names)
    rules = None if solution._checked is None else solution._complete_rules
    task = BoundTask(solution._question, names, solution._gap, solution._dual, None)
    answer = Answer(solution.status, solution.objective, solution.bound, rules)
    return make_certificate(verifier.Question(verifier.Model(model), asked), asked, task, answer)


def _write(path: Path, content: dict[str, Any]) -> None:
    """Write the certificate as JSON, with one line for each node."""

    def lines(part: Any, indent: str) -> str:
        inner = indent + " "
        if isinstance(part, dict) and part:
            entries = (f"{inner}{dump(key)}: {lines(value, inner)}" for key, value in part.items())
            return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
        if isinstance(part, list) and part and isinstance(part[0], dict):
            return "[" + ", ".join(lines(value, indent) for value in part) + "]"
        return dump(part)

    dump = json.JSONEncoder(ensure_ascii=False).encode
    path.write_text(lines(content, "") + "\n", encoding="utf-8", newline="\n")
