"""The answer of `evaluate`."""

from __future__ import annotations

from typing import Any

import numpy as np

from safedp_opt._cli.answers.distributions import with_distributions
from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._files.rules import with_seen_as_text
from safedp_opt._model.mdp import indexed
from safedp_opt._plots.solution import evaluation_panels
from safedp_opt._reports.evaluation import evaluation_page
from safedp_opt._results.examination import Examination
from safedp_opt._results.tables import records
from safedp_opt._results.variables import with_variables, without_variables


def evaluation_answer(examined: Examination) -> Answer:
    answer = Answer(
        lambda: evaluation_page(examined),
        lambda: _content(examined),
        examined.evaluation.notes,
        lambda: _tables(examined),
        lambda: evaluation_panels(examined.evaluation, examined.distributions),
    )
    return with_distributions(answer, examined.evaluation, examined.distributions)


def _content(examined: Examination) -> dict[str, Any]:
    content = examined.evaluation.to_dict()
    if examined.guarded.size:
        content["worst_risk"] = examined.risk
    if examined.max_risk is not None:
        content |= {"max_risk": examined.max_risk, "holds": examined.holds}
    if examined.margins is not None:
        content["largest_margin"], content["largest_relative_margin"] = examined.margins
    for key, table in examined.tables.items():
        if key == "iterates":
            table = without_variables(table, indexed(examined.evaluation.mdp))
            content[key] = records(table.assign(state=table["state"].map(str)))
        else:
            rows = table["weight"].tolist() if key == "cone_weights" else records(table)
            content[key] = dict(zip(map(str, table.index), rows, strict=True))
    return content


def _tables(examined: Examination) -> Tables:
    evaluation, mdp = examined.evaluation, indexed(examined.evaluation.mdp)
    yield "policy", with_seen_as_text(evaluation.policy)
    yield "constraints", evaluation.constraints if evaluation._constraints else None
    yield "states", evaluation.states
    yield "hits", with_variables(evaluation.hits.to_frame(), mdp, np.flatnonzero(~mdp.is_running))
    yield "occupation", evaluation.occupation
    for key, table in examined.tables.items():
        if key == "cone_weights":
            table = with_variables(table, mdp, np.flatnonzero(mdp.is_running))
        yield key.replace("_", "-"), table
