"""Writing DRN that Storm reads. One header comment holds what the format has no place for."""

import json
import re
from pathlib import Path
from urllib.parse import quote

from safedp_opt._files import writing
from safedp_opt._files.drn_header import OWN_COMMENT
from safedp_opt._model.errors import ModelError, listed
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Mask


def write(mdp: Indexed, path: Path) -> list[str]:
    states, actions, notes = writing.names_as_text(mdp)
    if "" in mdp.resources:
        raise ModelError("a resource has an empty name, which DRN cannot hold. Rename it.")
    cost_name = "cost"
    while cost_name in mdp.resources:
        cost_name += "_"
    tokens = [_action_token(str(name)) for name in actions.names]
    first = 1 if mdp.cost_fault else 0  # of a choice's amounts, which begin with the cost
    rewards = [cost_name, *mdp.resources][first:]
    zeros = f" {[0] * len(rewards)}" if rewards else ""
    marks = _labels(mdp, notes).items()
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(
            f"{OWN_COMMENT}{json.dumps(writing.stated(mdp, states), ensure_ascii=False)}\n"
            "@type: MDP\n@value_type: double\n@parameters\n\n"
            f"@reward_models\n{''.join(f'{_token(name)} ' for name in rewards)}\n"
            f"@nr_states\n{len(states)}\n"
            f"@nr_choices\n{len(mdp.cost) + (~mdp.is_transient).sum()}\n@model\n"
        )
        for state, choices in enumerate(writing.choices_by_state(mdp)):
            lines = [" ".join([f"state {state}{zeros}", *(label for label, holds in marks if holds[state])])]
            for choice in choices:
                amounts = f" {choice.amounts[first:]}" if rewards else ""
                lines.append(f"\taction {tokens[choice.action]}{amounts}")
                lines += map("\t\t{} : {}".format, choice.successors, choice.probabilities)
            if not choices:
                lines.append(f"\taction __NOLABEL__{zeros}\n\t\t{state} : 1")
            file.write("\n".join(lines) + "\n")
    if mdp.discount != 1:
        notes.append("The discount is kept in a comment, which Storm ignores.")
    if mdp.start_given and (mdp.start > 0).sum() > 1:
        notes.append("The start weights are kept in a comment; Storm sees only a set of initial states.")
    return notes + writing.terminal_cost_lost(mdp, states) + writing.coordinates_lost(mdp)


def _labels(mdp: Indexed, notes: list[str]) -> dict[str, Mask]:
    labels = {_token(name): members for name, members in writing.labels(mdp, notes).items()}
    if empty := [name for name, members in mdp.sets.items() if not members.any()]:
        notes.append(f"DRN has no place for an empty set, so these are left out: {listed(empty)}.")
    return labels


def _token(name: str) -> str:
    """A name as one word: percent-encoding for space, brackets and the like."""
    return re.sub(r"[^\w.+#-]", lambda match: quote(match[0], safe=""), name)


def _action_token(name: str) -> str:
    return {"": "%", "__NOLABEL__": "%5F_NOLABEL__"}.get(name) or _token(name)
