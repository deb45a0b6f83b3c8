"""From a function to a command: shared options are spread out, and none is ever ignored."""

import dataclasses
import inspect
from collections import Counter
from collections.abc import Callable
from inspect import Parameter
from typing import Any, get_type_hints

import typer
from typer.core import TyperCommand

from safedp_opt._cli.refusals import reason_against
from safedp_opt._model.errors import ModelError


def register(app: typer.Typer, function: Callable[..., int | None]) -> None:
    """Add `function`, which returns the exit status, as a command.

    A parameter whose type is a dataclass stands for one option per field. A field keeps its default if
    the function has a parameter of the same name, or if `refusals` has a reason against it.
    """
    own = _parameters(function)
    groups = {name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)}
    members: dict[str, list[str]] = {}
    options: list[Parameter] = []
    for name, parameter in own.items():
        if name not in groups:
            options.append(parameter)
            continue
        fields = _parameters(parameter.annotation)
        members[name] = [
            field
            for field in fields
            if (field not in own or field in groups)
            and not reason_against(function.__name__, "--" + field.replace("_", "-"))
        ]
        options += [fields[field] for field in members[name]]

    def call(**given: Any) -> int | None:
        bundles = {
            name: own[name].annotation(**{field: given.pop(field) for field in fields})
            for name, fields in members.items()
        }
        return function(**given, **bundles)

    vars(call)["__signature__"] = inspect.Signature(options)
    call.__annotations__ = {option.name: option.annotation for option in options}
    app.command(function.__name__, cls=_Strict, help=inspect.getdoc(function))(call)


def _parameters(function: Callable[..., Any]) -> dict[str, Parameter]:
    hints = get_type_hints(function, include_extras=True)
    return {
        name: parameter.replace(kind=Parameter.KEYWORD_ONLY, annotation=hints[name])
        for name, parameter in inspect.signature(function).parameters.items()
    }


class _Strict(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            _, _, given = self.make_parser(ctx).parse_args(list(args))
        except Exception as error:
            self._explain_foreign(ctx, getattr(error, "option_name", ""))
            raise
        for option, count in Counter(given).items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                raise ModelError(f"{option.opts[0]} is given {count} times, and takes one value. Keep one.")
        return super().parse_args(ctx, args)

    def _explain_foreign(self, context: Any, flag: str) -> None:
        """Say why an option of another command does not apply to this one."""
        owners = [
            name
            for name, command in context.find_root().command.commands.items()
            if any(flag in option.opts for option in command.params)
        ]
        if owners and self.name not in owners:
            reason = reason_against(str(self.name), flag) or f"it is an option of {', '.join(owners)}."
            raise ModelError(f"{flag} does not apply to {self.name}: {reason}")
