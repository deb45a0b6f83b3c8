"""Writing DRN that Storm reads. One header comment holds what the format has no place for."""

import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

from safedp_opt._files import writing
from safedp_opt._files.drn_header import OWN_COMMENT
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed


def write(mdp: Indexed, path: Path) -> list[str]:
    states, actions, notes = writing.names_as_text(mdp)
    if "" in mdp.resources:
        raise ModelError("a resource has an empty name, which DRN cannot hold. Rename it.")
    cost_name = "cost"
    while cost_name in mdp.resources:
        cost_name += "_"
    tokens = [_action_token(str(name)) for name in actions.names]
    zeros = [0] * (1 + len(mdp.resources))
    marks = (("init", mdp.start > 0), ("target", mdp.is_target), ("forbidden", mdp.is_forbidden))
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(
            f"{OWN_COMMENT}{json.dumps(_stated(mdp, states), ensure_ascii=False)}\n"
            "@type: MDP\n@value_type: double\n@parameters\n\n"
            f"@reward_models\n{' '.join(map(_token, [cost_name, *mdp.resources]))} \n"
            f"@nr_states\n{len(states)}\n"
            f"@nr_choices\n{len(mdp.cost) + (~mdp.is_transient).sum()}\n@model\n"
        )
        for state, choices in enumerate(writing.choices_by_state(mdp)):
            lines = [" ".join([f"state {state} {zeros}", *(label for label, holds in marks if holds[state])])]
            for choice in choices:
                lines.append(f"\taction {tokens[choice.action]} {choice.amounts}")
                lines += map("\t\t{} : {}".format, choice.successors, choice.probabilities)
            if not choices:
                lines.append(f"\taction __NOLABEL__ {zeros}\n\t\t{state} : 1")
            file.write("\n".join(lines) + "\n")
    if mdp.discount != 1:
        notes.append("The discount is kept in a comment, which Storm ignores.")
    if mdp.start_given and (mdp.start > 0).sum() > 1:
        notes.append("The start weights are kept in a comment; Storm sees only a set of initial states.")
    return notes + writing.coordinates_lost(mdp)


def _stated(mdp: Indexed, states: list[str]) -> dict[str, Any]:
    stated: dict[str, Any] = {"start": writing.start_by_name(mdp, states), "discount": mdp.discount}
    if mdp.description:
        stated["description"] = mdp.description
    if mdp.states != range(len(states)):
        stated["states"] = states
    return stated


def _token(name: str) -> str:
    """A name as one word: percent-encoding for space, brackets and the like."""
    return re.sub(r"[^\w.+#-]", lambda match: quote(match[0], safe=""), name)


def _action_token(name: str) -> str:
    return {"": "%", "__NOLABEL__": "%5F_NOLABEL__"}.get(name) or _token(name)
