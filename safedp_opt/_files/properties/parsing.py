"""A property as Storm understands it, in Storm's own normal text."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from safedp_opt._files.storm_process import require_storm, run_storm
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.expressions import FUNCTIONS, from_storm, type_of, unknown_variable
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.origin import Source
from safedp_opt._model.request import labels_of

SUPPORTED = (
    "Supported: P over F, G and U; R over C, S and F; T over F; the same within <=k steps; "
    "and multi(...) of these."
)
_SCRIPT = Path(__file__).with_name("storm_parser.py")
_NAME = re.compile(r'"[^"]*"|\d[\w.]*|([^\W\d]\w*)(\s*\()?')
_OPERATOR = re.compile(
    r"([PRTS]|LRA)?(min|max)?|[FGUXWCIEA]|MP|[FUC](steps|time|rew|discount)|multi(lex)?|filter|true|false|xor"
)
_FILTER = re.compile(r"""Obtain (?:the )?(.*?) of the '(.*?)'-states""")


class Parsed(NamedTuple):
    formula: str
    needs_one_start: bool
    """Whether it asks for the least or the most over the initial states."""


def parse(mdp: Indexed, text: str) -> Parsed:
    """Of a text in PRISM's syntax."""
    labels, used = labels_of(mdp), [found for found in _NAME.finditer(text) if found[1]]
    kinds = {found[1]: type_of(found[1], mdp.origin, labels) for found in used}
    names = {name: kind for name, kind in kinds.items() if kind and not _OPERATOR.fullmatch(name)}
    report = _report(None, {"text": text, "names": names})
    if "error" not in report and len(report["properties"]) == 1:
        return _parsed(*report["properties"][0][1:])
    for found in used:
        if not (kinds[found[1]] or _OPERATOR.fullmatch(found[1]) or (found[1] in FUNCTIONS and found[2])):
            raise unknown_variable(found[1], mdp.origin, labels)
    if operator := re.search(r"(?<=[\s)\"])[WR](?=[\s(\"!])|^[AE]\s*\[", text):
        raise unsupported(f"the operator {operator[0][0]}")
    raise ModelError(f"Storm cannot parse it: {report.get('error', 'it is not one property')}. {SUPPORTED}")


def look_up(mdp: Indexed, name: str) -> Parsed:
    """One of a JANI file's own."""
    if (source := mdp.origin.source) is None or source.language != "jani":
        raise ModelError(
            "that is no formula and no file, and only a JANI model has properties of its own. "
            "Write it like 'Pmax=? [F x=1]'."
        )
    if "error" in (report := _report(source, None)):
        raise ModelError(f"Storm cannot read the properties: {report['error']}")
    properties = {key: texts for key, *texts in report["properties"]}
    if name not in properties:
        raise unknown("property", name, properties, most=30)
    return _parsed(*properties[name])


def unsupported(what: str) -> ModelError:
    return ModelError(f"{what} is not supported. {SUPPORTED}")


def _report(source: Source | None, request: Any) -> dict[str, Any]:
    require_storm("reading a property")
    with run_storm(_SCRIPT, source, request, doing="parsing the property", remedy=SUPPORTED) as (report, _):
        return report


def _parsed(described: str, formula: str) -> Parsed:
    kind, states = found.groups() if (found := _FILTER.search(described)) else ("this kind", "")
    if states != '"init"' or kind[:3] not in ("val", "min", "max"):
        raise unsupported(f"a filter of {quoted(kind)} over {quoted(states)}, in place of the initial state,")
    return Parsed(from_storm(formula), kind != "values")
