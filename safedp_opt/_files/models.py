"""Reading and writing models: the table of formats, and the built-in instances."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from safedp_opt._files import csv_format, drn_format, json_format
from safedp_opt._files.options import Options
from safedp_opt._files.text import check_readable
from safedp_opt._model.errors import ModelError, located, nearest
from safedp_opt._model.mdp import MDP
from safedp_opt.instances import catalogue


class Format(NamedTuple):
    read: Callable[[Path, Options], MDP]
    write: Callable[[MDP, Path], list[str]] | None = None
    has_constants: bool = False


FORMATS = {
    ".json": Format(json_format.read),
    ".csv": Format(csv_format.read),
    ".tsv": Format(csv_format.read),
    ".txt": Format(csv_format.read),
    ".drn": Format(drn_format.read),
}


def read(
    source: str | os.PathLike[str],
    *,
    target: Any = None,
    forbidden: Any = None,
    start: Any = None,
    cost: str | None = None,
    discount: float | str | None = None,
    normalize: bool = False,
    constants: Mapping[str, object] | None = None,
) -> MDP:
    """Read a model from a file, or from a built-in instance such as "instance:grid,width=30".

    The suffix gives the format, and the options override the file.

    Args:
        target, forbidden: One name or a list. In a model checker's file, a label or a state number.
        start: The same, or {name: weight}.
        cost: The column, reward model or resource to minimise.
        discount: From 0 to 1; 1 means none.
        normalize: Scale each action's probabilities to sum to 1.
        constants: Values for the open constants of a PRISM or JANI source.
    """
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"the source is a {type(source).__name__}, not a path. "
            "For data in memory, use MDP.from_frame or MDP.from_arrays."
        )
    options = Options(target, forbidden, start, cost, discount, normalize, constants)
    with located(source):
        if cost is not None and not isinstance(cost, str):
            raise ModelError("cost must be the name of a column, a reward model or a resource.")
        if isinstance(source, str) and source.startswith(catalogue.PREFIX):
            return _read_instance(source, options)
        return _read_file(Path(os.path.expanduser(source)), options)  # noqa: PTH111 (Path's version raises)


def suffix_of(path: Path) -> str:
    """The suffix that gives the format, past any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_file(path: Path, options: Options) -> MDP:
    if not path.suffix and any(path.name.partition(",")[0] == name for name in catalogue.INSTANCES):
        raise ModelError(f"for the built-in model, write {catalogue.PREFIX}{path.name}.")
    check_readable(path)
    suffix = suffix_of(path)
    if suffix not in FORMATS:
        raise ModelError(
            f"the suffix {suffix!r} is not a known format.{nearest(suffix, FORMATS)} "
            f"Save the model as one of {', '.join(FORMATS)}."
        )
    if options.constants and not FORMATS[suffix].has_constants:
        raise ModelError(f"a {suffix} file has no constants. Leave out --const (constants=).")
    return FORMATS[suffix].read(path, options)


def _read_instance(source: str, options: Options) -> MDP:
    if options.constants:
        raise ModelError("an instance has no constants. Set its parameters like instance:grid,width=30.")
    instance, parameters = catalogue.look_up(source)
    if isinstance(instance.source, Path):
        defaults = {key: value for key, value in instance.options.items() if getattr(options, key) is None}
        return _read_file(instance.source, replace(options, **defaults))
    return options.build({"description": instance.description, **instance.source(**parameters)})
