"""The answers that are a plain list: safe policies, solvers, instances, and a file that was written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safedp_opt._api.explain import model_notes
from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._model.asking import ask
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.naming import valuations
from safedp_opt._reductions.posing import lay_out
from safedp_opt._reports.facts import cost_name, risk_name
from safedp_opt._reports.page import Page, Rows
from safedp_opt._reports.words import action_label, counted, number, state_label
from safedp_opt._results.tables import records
from safedp_opt._results.variables import variables_json, with_variables
from safedp_opt.instances.catalogue import INSTANCES

_ROOM_FOR_A_COMMAND = 67  # columns, beside the names


def policies_answer(model: MDP, max_risk: float, members: pd.DataFrame) -> Answer:
    question = lay_out(ask(model, max_risk=max_risk, discounted_risk=True, everywhere=True))
    mdp, notes = question.mdp, model_notes(question)
    figures, policies = members.drop(columns="policy"), members["policy"].tolist()

    def page() -> Page:
        safe = f"from every state, with a {risk_name(question.discounted_risk)} of at most {number(max_risk)}"
        page = Page(counted(len(members), "safe pure policy", "safe pure policies"), f"{safe}.")
        choosing = np.flatnonzero(np.bincount(mdp.pair_state) > 1)
        with_choice = mdp.labels(choosing)
        for label, valuation in zip(with_choice, valuations(mdp, choosing), strict=True):
            if valuation:
                page.fact(f"state {state_label(mdp, label, 16)}", valuation)

        def row(k: int) -> list[str]:
            actions = ", ".join(action_label(mdp, policies[k][state], 16) for state in with_choice)
            return [actions or "-", *(number(figure, 6) for figure in figures.iloc[k])]

        states = ", ".join(state_label(mdp, state, 16) for state in with_choice)
        header = [f"actions in {states}" if states else "actions", cost_name(mdp), "risk", "worst risk"]
        page.table(Rows(header, len(members), row))
        return page

    def content() -> dict[str, Any]:
        listing = [
            {**row, "policy": {str(state): str(action) for state, action in policy.items()}}
            for row, policy in zip(records(figures), policies, strict=True)
        ]
        return {"max_risk": max_risk, "policies": listing, "notes": list(notes), **variables_json(mdp)}

    def tables() -> Tables:
        yield "policies", figures.rename_axis("policy")
        choices = [(k, *choice) for k, policy in enumerate(policies) for choice in policy.items()]
        table = pd.DataFrame(choices, columns=["policy", "state", "action"], dtype=object)
        states = np.fromiter(map(mdp.index.index, table["state"]), dtype=np.intp)
        yield "choices", with_variables(table, mdp, states)

    return Answer(page, content, notes, tables)


def solvers_answer(table: pd.DataFrame) -> Answer:
    solvers = records(table)

    def row(k: int) -> list[str]:
        solver = solvers[k]
        kinds = ", ".join(["LP", "MILP", *["bilinear"] * solver["bilinear"]])
        version = solver["version"] if solver["installed"] else "missing"
        return [solver["solver"], version, kinds, "yes" if solver["duals"] else "no", solver["free_limit"]]

    def page() -> Page:
        page = Page("solvers", "choose one with --solver NAME. Any other of Pyomo's works too.")
        header = ["solver", "version", "solves", "duals", "limit of the free licence"]
        page.table(Rows(header, len(solvers), row, names=len(header), fewest=len(solvers)))
        missing = [solver for solver in solvers if not solver["installed"]]
        page.notes(f"For {s['solver']}, run {s['install']} in the safedp-opt checkout." for s in missing)
        return page

    return Answer(page, lambda: {"solvers": solvers})


def instances_answer() -> Answer:
    listing: list[dict[str, Any]] = [
        {
            "name": instance.name,
            "description": instance.description,
            "parameters": {key: parameter._asdict() for key, parameter in instance.parameters.items()},
            "command": instance.command,
        }
        for instance in INSTANCES.values()
    ]

    def page() -> Page:
        page = Page("instances", "built-in models. The parameters are shown at their defaults.")
        for entry in listing:
            defaults = "".join(f",{key}={value['default']}" for key, value in entry["parameters"].items())
            page.fact(entry["name"], entry["description"])
            for line in _continued(
                entry["command"].replace(f":{entry['name']}", f":{entry['name']}{defaults}")
            ):
                page.fact("", line)
        return page

    return Answer(page, lambda: {"instances": listing})


def _continued(command: str) -> list[str]:
    """A long command as lines that can still be pasted into a shell."""
    if len(command) <= _ROOM_FOR_A_COMMAND:
        return [command]
    return command.replace(" --", " \\\n  --").split("\n")


def file_answer(file: str, facts: Mapping[str, Any], notes: Sequence[str]) -> Answer:
    def page() -> Page:
        page = Page(f"wrote {file}")
        for label, value in facts.items():
            page.fact(label, f"{value:,}" if isinstance(value, int) else value)
        return page

    return Answer(page, lambda: {"file": file, **facts, "notes": list(notes)}, notes)
