"""The promised interface. A release may add to tests/stored/interface.json, and never take from it."""

import dataclasses
import inspect
import json

import typer

import safedp_opt as sd
from safedp_opt._cli.main import app
from safedp_opt._results.guarantee import Guaranteed

from support.command_line import safedp
from support.model_files import STORED

JSON_COMMANDS = {
    "solve": "--max-risk 0.1",
    "safest": "",
    "values": "",
    "front": "",
    "evaluate": "--policy policy-mixed.json",
    "compare": "",
}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name}=" if p.kind is p.KEYWORD_ONLY else f"{i}:{p.name}" for i, p in enumerate(parameters)]


def interface():
    """{name: its members, arguments, flags or JSON keys}"""
    found = {}
    for name in sd.__all__:
        thing = getattr(sd, name)
        if not inspect.isclass(thing):
            found[name] = arguments(thing)
            continue
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        inherited = vars(Guaranteed) if issubclass(thing, Guaranteed) else ()
        members = {*vars(thing), *inherited, *inspect.get_annotations(thing), *fields}
        found[name] = sorted(member for member in members if not member.startswith("_"))
        for member in found[name]:
            if inspect.isroutine(method := getattr(thing, member, None)) and callable(method):
                found[f"{name}.{member}"] = arguments(method)
    found["MDP()"] = arguments(sd.MDP)
    for name, command in typer.main.get_command(app).commands.items():
        found[f"safedp {name}"] = sorted(
            flag for option in command.params for flag in option.opts if flag[0] == "-" and not option.hidden
        )
    for name, options in JSON_COMMANDS.items():
        found[f"safedp {name} --json"] = sorted(safedp(f"{name} five-states.json {options} --json").json)
    return found


def test_the_interface_is_the_promised_one():
    assert interface() == json.loads((STORED / "interface.json").read_text())


def test_nothing_else_looks_public():
    assert {name for name in dir(sd) if not name.startswith("_")} - {"formulations", "instances"} == set(
        sd.__all__
    )
