"""The properties that a JANI file holds itself."""

import re
from pathlib import Path

from safedp_opt._files.properties.parsing import Filter, Formula, Property, parse
from safedp_opt._files.storm_process import require_storm, run_storm
from safedp_opt._model.errors import ModelError, unknown
from safedp_opt._model.expressions import from_storm
from safedp_opt._model.origin import Source

_SCRIPT = Path(__file__).with_name("storm_printer.py")
_FILTER = re.compile(r"""Obtain (?:the )?(.*?) of the '(.*?)'-states""")
_FUNCTIONS = {"minumum": "min", "minimum": "min", "maximum": "max", "average": "avg"}  # as Storm spells them


def look_up(source: Source | None, name: str) -> Property:
    if source is None or source.language != "jani":
        raise ModelError(
            "that is no formula and no file, and only a JANI model has properties of its own. "
            "Write it like 'Pmax=? [F x=1]'."
        )
    require_storm("reading a JANI file's property")
    remedy = "Write the property in PRISM's syntax."
    with run_storm(_SCRIPT, source, doing="reading the properties", remedy=remedy) as (report, _):
        if "error" in report:
            raise ModelError(f"Storm cannot read the properties: {report['error']}")
    if name not in report["properties"]:
        raise unknown("property", name, report["properties"], most=30)
    described, formula = report["properties"][name]
    function, states = found.groups() if (found := _FILTER.search(described)) else ("unknown", '"init"')
    parsed = parse(from_storm(formula))
    formulas = list(map(_completed, parsed.formulas))
    return Property(formulas, parsed.is_multi, Filter(_FUNCTIONS.get(function, function), states))


def _completed(formula: Formula) -> Formula:
    """Storm leaves out what is accumulated if that is everything. The text is respelt in PRISM's syntax."""
    path, everything = formula.path, ("steps", "exit")
    bounds = tuple(bound._replace(accumulated=bound.accumulated or everything) for bound in path.bounds)
    path = path._replace(
        accumulated=everything if path.accumulated is None else path.accumulated, bounds=bounds
    )
    text = re.sub(r"\[[a-z, ]*\]", "", formula.path_text, count=max(len(bounds), 1))
    text = re.sub(r"(?<=[FGUC])(rew(?={)|steps(?=<))", "", re.sub("^true U", "F", text))
    return formula._replace(path=path, path_text=text.strip())
