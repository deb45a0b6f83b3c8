"""The fingerprint of a job: a hash of everything that decides its answer.

Fingerprints are stored in sweep files, so they must not vary with the process or the platform. Any change to
what is hashed, or to its order, makes sweeps solve their saved rows again.
"""

import hashlib
import json
from collections.abc import Hashable
from numbers import Number
from typing import Any

import numpy as np

from safedp_opt._model.asking import Asked
from safedp_opt._model.assurance import Assurance
from safedp_opt._model.increments import increments, moves_of
from safedp_opt._model.question import Kind
from safedp_opt._model.request import COST, amounts_named, set_named

PATTERN = "x[0-9a-f]{32}"
"""The letter keeps a spreadsheet from taking a fingerprint for a number."""


def digest(*parts: Any) -> str:
    """Each part is an array or something that JSON can hold."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            content = np.ascontiguousarray(part, dtype="<f8" if part.dtype.kind == "f" else "<i8").data
        else:
            content = memoryview(json.dumps(part, sort_keys=True, default=str).encode())
        total.update(hashlib.sha256(content).digest())
    return f"x{total.hexdigest()[:32]}"


def question_digest(question: Asked, assurance: Assurance, has_margin: bool) -> str:
    """The model and what is asked of it, without the risk bound and the limits that a sweep varies."""
    mdp, request = question.mdp, question.request
    sets, amounts = sorted(mdp.sets), sorted(mdp.amounts)
    parts = _model_parts(question)
    limited = [set_named(mdp, term.name) for term, _, _ in request.requirements if term.criterion == "reach"]
    if any(np.array_equal(members, mdp.is_forbidden) for members in limited):
        parts.append("priced risk")  # such a row's `price` is that of this limit
    for term in request.tails:
        moves, own = moves_of(mdp), [increments(mdp, name).steps for name in term.counted]
        parts += [moves.pairs, moves.successors, moves.probabilities, *own]
    if has_margin or mdp.intervals is not None:
        parts += [mdp.transition_amounts.cost, *mdp.transition_amounts.resources.values()]
    if (seen := mdp.observations) is not None and mdp.is_estimate:
        parts += ["observations", list(assurance), seen.gives_start, seen.pair, seen.successor, seen.count]
        parts += [seen.cost, *seen.resources.values(), *(seen.episodes or ())]
    return digest(
        digest(*parts),
        digest([sets, amounts], *(mdp.sets[name] for name in sets), *(mdp.amounts[name] for name in amounts)),
        [bool(mdp.cost_fault), request.maximises, request.horizon, request.may_run_forever],
        [(term.criterion, str(term) if term.counted else _spelling(term.name)) for term in request.terms],
        [requirement.sense for requirement in request.requirements],
        # A name alone may not identify a set, since two states can have the same text.
        *(set_named(mdp, term.name) for term in request.terms if term.criterion == "reach"),
    )


def _model_parts(question: Asked) -> list[Any]:
    mdp = question.mdp
    matrix = mdp.transitions if mdp.transitions.has_sorted_indices else mdp.transitions.sorted_indices()
    budgets = sorted(
        (name, limit, term) for name, kind, (term, _, limit) in question.shorthands if kind is Kind.BUDGET
    )
    parts = [
        matrix.indptr,
        matrix.indices,
        matrix.data,
        mdp.pair_state,
        mdp.cost,
        mdp.is_target,
        mdp.is_forbidden,
        mdp.start,
        float(mdp.discount),
        list(map(_spelling, mdp.states)),
        list(map(_spelling, mdp.actions.names)),
        mdp.actions.codes,
        question.guarded,
        [question.relative, question.deterministic, [(name, limit) for name, limit, _ in budgets]],
        *(mdp.charged_cost if term == COST else amounts_named(mdp, term.name) for _, _, term in budgets),
    ]
    if mdp.terminal_cost.any():
        parts += ["terminal cost", mdp.terminal_cost]
    if mdp.discount < 1 and mdp.is_forbidden.any() and not question.discounted_risk:
        parts.append("plain risk")
    if mdp.intervals is not None:
        parts += ["intervals", mdp.intervals.lower, mdp.intervals.upper]
    if mdp.step_limit is not None:
        parts += ["step limit", mdp.step_limit]
    return parts


def _spelling(label: Hashable) -> str:
    """A label as text that is the same in every process. Any other object's text may hold its address."""
    if isinstance(label, str | int | Number):
        return str(label)
    return f"({','.join(map(_spelling, label))})" if isinstance(label, tuple) else type(label).__name__
