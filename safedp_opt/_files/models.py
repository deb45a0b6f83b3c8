"""Reading and writing models: the table of formats, and the built-in instances."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from safedp_opt._files import (
    csv_format,
    drn_format,
    drn_writer,
    json_format,
    prism_format,
    storm_source,
    umb_format,
    umb_writer,
    writing,
    xlsx_format,
)
from safedp_opt._files.atomic import atomic_path
from safedp_opt._files.options import Options
from safedp_opt._files.text import check_readable, read_text, user_path, without_packing
from safedp_opt._model.errors import ModelError, located, nearest
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.mdp import MDP, believed, indexed, read_from, with_margin
from safedp_opt._model.observations import TRUST
from safedp_opt.instances import catalogue


class Format(NamedTuple):
    read: Callable[[Path, Options], MDP]
    write: Callable[[Indexed, Path], list[str]] | None = None
    has_constants: bool = False
    holds_variables: bool = False
    holds_labels: bool = False
    is_table: bool = False


FORMATS = {
    ".json": Format(json_format.read, json_format.write),
    ".csv": Format(csv_format.read, csv_format.write, is_table=True),
    ".tsv": Format(csv_format.read, is_table=True),
    ".txt": Format(csv_format.read, is_table=True),
    **dict.fromkeys(xlsx_format.SUFFIXES, Format(xlsx_format.read, is_table=True)),
    ".drn": Format(drn_format.read, drn_writer.write, holds_labels=True),
    ".umb": Format(umb_format.read, umb_writer.write, holds_variables=True, holds_labels=True),
    ".tra": Format(prism_format.read),
    ".pexp": Format(prism_format.read_combined),
    **dict.fromkeys(storm_source.SUFFIXES, Format(storm_source.read, has_constants=True)),
}


def read(
    source: str | os.PathLike[str],
    *,
    target: Any = None,
    forbidden: Any = None,
    start: Any = None,
    uniform_start: bool = False,
    cost: str | None = None,
    discount: float | str | None = None,
    discount_rate: float | str | None = None,
    normalize: bool = False,
    constants: Mapping[str, object] | None = None,
    sets: Mapping[str, Any] | None = None,
    terminal_cost: Any = None,
    coordinates: Any = None,
    log: bool = False,
    state_columns: Sequence[str] | None = None,
    margin: float | str | None = None,
    relative_margin: float | str | None = None,
) -> MDP:
    """Read a model from a file, or from a built-in instance such as "instance:grid,width=30".

    The suffix gives the format, and the options override the file.

    Args:
        target, forbidden: One name or a list. In a model checker's file, a label, an expression or
            a state's number, which for a PRISM or JANI source is written like "#3".
        start: The same, or {name: weight}.
        uniform_start: In place of `start`: start with equal chance in each state that does not stop.
        cost: The column, reward model or resource to minimise; "-profit" for minus one.
        discount: The factor, from 0 to 1; 1 means none.
        discount_rate: In place of `discount`: the rate R, for the factor 1 / (1 + R).
        normalize: Scale each action's probabilities to sum to 1.
        constants: Values for the open constants of a PRISM or JANI source.
        sets: {name: states} for `reach`, each a state, a list, a mask or a predicate on states. They are
            added to the file's own, and replace those of the same name.
        terminal_cost: {state or set: amount}, added to the cost of a run that ends there. These override
            the file's, state by state.
        coordinates: For plots, a number or a point for each state: {state: point}, a function of the
            state, or an array in the order of `states`.
        log: Each row of the table is one observed step. A column `episode` says so too.
        state_columns: The columns of a log that make up a state. By default, those that have a column for
            their next value, as x has in next_x.
        margin: D, for the interval model in which each probability p that is not 0 may be p ± D.
        relative_margin: R, for p(1 ± R).
    """
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"the source is a {type(source).__name__}, not a path. "
            "For data in memory, use MDP.from_frame or MDP.from_arrays."
        )
    options = Options(
        target=target,
        forbidden=forbidden,
        start=start,
        uniform_start=uniform_start,
        cost=cost,
        discount=discount,
        discount_rate=discount_rate,
        normalize=normalize,
        constants=constants,
        sets=sets,
        terminal_cost=terminal_cost,
        coordinates=coordinates,
        log=log,
        state_columns=state_columns,
    )
    with located(source):
        if cost is not None and not isinstance(cost, str):
            raise ModelError("cost must be the name of a column, a reward model or a resource.")
        if isinstance(source, str) and source.startswith(catalogue.PREFIX):
            mdp = _read_instance(source, options)
        else:
            mdp = read_from(_read_file(user_path(source), options), source)
        return with_margin(mdp, margin, relative_margin)


def write(mdp: MDP, path: str | os.PathLike[str], *, trust_estimate: bool = False) -> list[str]:
    """Write a model as .json, .csv, .drn or .umb, at full precision. The file appears whole or not at all.

    Returns a sentence for each thing that the format cannot hold. Only JSON holds observations, and
    `trust_estimate` writes the estimated probabilities in their place.
    """
    if not isinstance(mdp, MDP):
        raise ModelError(f"the model is a {type(mdp).__name__}, not an MDP. Call write(mdp, path).")
    writers = {suffix: entry.write for suffix, entry in FORMATS.items() if entry.write}
    suffix = Path(path).suffix.lower()
    writer = writers.get(suffix)
    if writer is None:
        raise ModelError(f"cannot write {path}: its suffix must be one of {', '.join(writers)}.")
    lost = [] if FORMATS[suffix].holds_variables else writing.variables_lost(indexed(mdp))
    if indexed(mdp := believed(mdp, trust_estimate)).is_estimate and suffix != ".json":
        raise ModelError(
            f"cannot write {path}: it would lose the observations, and pass their estimate off as known "
            f"probabilities. Write .json, which keeps them; or pass {TRUST}."
        )
    if indexed(mdp).intervals is not None and FORMATS[suffix].holds_labels:
        raise ModelError(f"cannot write {path}: intervals are written only as .json or .csv.")
    with atomic_path(path) as temporary, located(f"cannot write {path}"):
        writing.check_can_be_written(indexed(mdp))
        if not FORMATS[suffix].holds_labels:
            writing.check_fits_own_format(indexed(mdp))
        try:
            return writer(indexed(mdp), temporary) + lost
        except UnicodeEncodeError as error:
            raise ModelError(
                "a name holds half of a surrogate pair, which is not text. Rename it."
            ) from error


def suffix_of(path: Path) -> str:
    """The suffix that gives the format, past any .gz or .xz."""
    return Path(without_packing(path.name.lower())).suffix


def _read_file(path: Path, options: Options) -> MDP:
    if str(path).partition(",")[0] in catalogue.INSTANCES and not path.exists():
        raise ModelError(f"for the built-in model, write {catalogue.PREFIX}{path.name}.")
    check_readable(path)
    suffix = suffix_of(path)
    if suffix in prism_format.COMPANIONS:
        raise ModelError("this is one part of a PRISM export. Give the .tra file beside it.")
    if suffix not in FORMATS:
        raise ModelError(
            f"the suffix {suffix!r} is not a known format.{nearest(suffix, FORMATS)} "
            f"Save the model as one of {', '.join(FORMATS)}."
        )
    if options.constants and not FORMATS[suffix].has_constants:
        raise ModelError(f"a {suffix} file has no constants. Leave out --const (constants=).")
    if not FORMATS[suffix].is_table:
        _refuse_log_options(options, f"a {suffix} file")
    return FORMATS[suffix].read(path, options)


def _refuse_log_options(options: Options, what: str) -> None:
    if options.log or options.state_columns is not None:
        raise ModelError(f"{what} is no log. Leave out --log and --state-column (log=, state_columns=).")


def _read_instance(source: str, options: Options) -> MDP:
    _refuse_log_options(options, "an instance")
    if options.constants:
        raise ModelError("an instance has no constants. Set its parameters like instance:grid,width=30.")
    instance, parameters = catalogue.look_up(source)
    if isinstance(instance.source, Path):
        defaults = {key: value for key, value in instance.options.items() if getattr(options, key) is None}
        if options.uniform_start:
            defaults.pop("start", None)
        return _read_file(instance.source, replace(options, **defaults))
    for key in parameters.keys() & instance.files:
        with located(key):
            path = user_path(parameters[key])
            check_readable(path)
            parameters[key], _ = read_text(path)
    return options.build({"description": instance.description, **instance.source(**parameters)})
