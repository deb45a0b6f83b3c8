"""The header of a DRN file, up to `@model`."""

import io
import json
import re
from dataclasses import dataclass, field
from typing import Any

from safedp_opt._files.labelled import unsupported
from safedp_opt._files.stated import is_stated
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.limits import MOST_COLUMNS, MOST_STATES, MOST_TRANSITIONS, check_count

OWN_COMMENT = "// safedp-opt 1: "
"""Starts the comment that holds, as JSON, what DRN has no place for."""

_OTHER_TYPES = {
    "CTMC": "a CTMC, a continuous-time model",
    "MARKOV AUTOMATON": "a Markov automaton, a continuous-time model",
    "MA": "a Markov automaton, a continuous-time model",
    "POMDP": "a POMDP, a partially observable model",
}
_MOST_LINES = 100_000
_MODEL_LINE = re.compile(r"^[ \t]*@model[ \t]*$", re.MULTILINE)
_VALUE_ON_NEXT_LINE = ("@parameters", "@reward_models", "@nr_states", "@nr_choices")


@dataclass
class Header:
    end: int
    """The offset in the text at which the states begin."""
    states: int = 0
    choices: int | None = None
    reward_line: str = ""
    reward_names: list[str] = field(default_factory=list)
    """The fewest that the line can mean; the rewards in the body settle it."""
    placeholders: dict[str, str] = field(default_factory=dict)
    stated: dict[str, Any] = field(default_factory=dict)

    def names_for(self, width: int) -> list[str]:
        """The names of `width` columns of rewards, or of however many if no state shows any.

        An unnamed one shows only by its space. Storm ends each name with a space; PRISM puts one between two.
        """
        line, named = self.reward_line, self.reward_names
        spaced = (line.rstrip(" ") if width else line.removesuffix(" ")).split(" ")
        if line.split() != list(filter(None, spaced)):  # there is other white space
            spaced = named
        if width and len(spaced) > width > len(named):
            raise ModelError(
                f"the spaces in {quoted(line)} do not show which of {width} reward models are unnamed. "
                "Name each under @reward_models."
            )
        names = named if not line or 0 < width < len(spaced) else spaced
        return [*names, *[""] * (width - len(names))]


def read_header(text: str) -> Header:
    found = _MODEL_LINE.search(text)
    if not found:
        raise ModelError("there is no @model line, so this is not a whole DRN file. Export it again.")
    header = Header(found.end())
    values = _values(text[: found.start()], header)
    _check_kind(values)
    header.states = _count(values, "@nr_states", MOST_STATES)
    if header.states == 0:
        raise ModelError("the model is empty: @nr_states is 0. It needs at least one state.")
    if "@nr_choices" in values:
        header.choices = _count(values, "@nr_choices", MOST_TRANSITIONS)
    header.reward_line = values.get("@reward_models", "")
    header.reward_names = header.reward_line.split() or ([""] if header.reward_line else [])
    check_count(len(header.reward_names), MOST_COLUMNS, "reward models")
    if OWN_COMMENT in values:
        header.stated = _stated(values[OWN_COMMENT], header.states)
    return header


def _values(text: str, header: Header) -> dict[str, str]:
    values: dict[str, str] = {}
    waiting = None
    for number, raw in enumerate(io.StringIO(text), 1):
        check_count(number, _MOST_LINES, "header lines")
        line = raw.strip()
        key, colon, value = (part.strip() for part in line.partition(":"))
        if waiting and not line.startswith("@"):
            values[waiting], waiting = raw.rstrip("\n"), None
        elif line.startswith(OWN_COMMENT):
            values[OWN_COMMENT] = line.removeprefix(OWN_COMMENT)
        elif not line or line.startswith("//"):
            continue
        elif key in values:
            raise ModelError(f"line {number}: {key} is given twice. Keep one.")
        elif line in _VALUE_ON_NEXT_LINE:
            values[line], waiting = "", line
        elif key in ("@type", "@value_type", "@placeholders"):
            values[key], waiting = value, None
        elif key.startswith("$") and colon and "@placeholders" in values:
            header.placeholders[key] = value
        else:
            raise ModelError(f"line {number}: {quoted(line)} does not belong in a DRN header. Remove it.")
    return values


def _check_kind(values: dict[str, str]) -> None:
    if "@type" not in values:
        raise ModelError("the header has no @type. Add the line '@type: MDP'.")
    kind, value_type = values["@type"].upper(), values.get("@value_type", "double").lower()
    if kind not in ("MDP", "DTMC"):
        raise unsupported(_OTHER_TYPES.get(kind, f"a model of type {quoted(values['@type'])}"))
    if value_type == "parametric" or values.get("@parameters", "").strip():
        raise unsupported("a parametric model")
    if value_type.removesuffix("-interval") not in ("double", "rational"):
        raise unsupported(f"a model with values of type {quoted(value_type)}")


def _count(values: dict[str, str], key: str, most: int) -> int:
    text = values.get(key, "").strip()
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise ModelError(f"the header needs {key}, with a whole number on the next line, not {quoted(text)}.")
    check_count(int(text), most, key.removeprefix("@nr_"))
    return int(text)


def _stated(comment: str, size: int) -> dict[str, Any]:
    try:
        stated = json.loads(comment)
        json.dumps(stated, ensure_ascii=False).encode()  # fails on half of a \u pair
    except (ValueError, RecursionError):
        stated = None
    if not is_stated(stated, size):
        raise ModelError(f"the comment {OWN_COMMENT.strip()!r} does not fit the model. Delete that line.")
    return dict(stated)
