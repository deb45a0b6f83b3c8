"""The options that commands share, in groups. `command.register` spreads a group out."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import safedp_opt as sd
from safedp_opt._model.errors import ModelError, quoted

MODEL, QUESTION, METHOD, OUTPUT = "The model", "The question", "The method", "The output"


def option(panel: str, flag: str, value: str | None, text: str, *aliases: str) -> Any:
    """`value` is the placeholder in the help; None for a switch."""
    return typer.Option(
        flag, *aliases, metavar=value or " ", help=text, rich_help_panel=panel, show_default=False
    )


Source = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A file, or instance:grid,width=30 and the like."),
]
Json = Annotated[bool, option(OUTPUT, "--json", None, "Print one JSON object in place of the report.")]
DiscountedRisk = Annotated[
    bool, option(QUESTION, "--discounted-risk", None, "Beside a discount, discount the risk too.")
]
Resolution = Annotated[
    str | None,
    option(METHOD, "--resolution", "R", "For the tail of a total, round amounts to multiples of R."),
]
Distributions = Annotated[
    list[str] | None,
    option(OUTPUT, "--distribution", "NAME", "Give the distribution of this total. Repeatable."),
]
BestCase = Annotated[
    bool, option(QUESTION, "--best-case", None, "Within intervals, let nature help, with one model for all.")
]
Cold = Annotated[bool, option(METHOD, "--cold", None, "Solve the LP without a starting basis.")]


@dataclass(frozen=True)
class ModelOptions:
    target: Annotated[
        list[str] | None, option(MODEL, "--target", "S", "A state or label to stop in. Repeatable.")
    ] = None
    forbidden: Annotated[
        list[str] | None, option(MODEL, "--forbidden", "S", "A state or label to avoid. Repeatable.")
    ] = None
    start: Annotated[
        list[str] | None, option(MODEL, "--start", "S", "Where to start: S or S=WEIGHT. Repeatable.")
    ] = None
    uniform_start: Annotated[
        bool, option(MODEL, "--uniform-start", None, "Start anywhere, with equal chance.")
    ] = False
    cost: Annotated[
        str | None,
        option(MODEL, "--cost", "NAME", "The column or reward model to minimise; -NAME for minus it."),
    ] = None
    discount: Annotated[
        str | None, option(MODEL, "--discount", "G", "The factor, from 0 to 1; 1 means none.")
    ] = None
    discount_rate: Annotated[
        str | None, option(MODEL, "--discount-rate", "R", "A rate such as 3%, for the factor 1 / (1 + R).")
    ] = None
    normalize: Annotated[bool, option(MODEL, "--normalize", None, "Accept rounded probabilities.")] = False
    const: Annotated[
        list[str] | None, option(MODEL, "--const", "N=4", "A constant of a PRISM or JANI source. Repeatable.")
    ] = None
    sets: Annotated[
        list[str] | None, option(MODEL, "--set", "NAME=S", "Put a state or label in a named set. Repeatable.")
    ] = None
    terminal_cost: Annotated[
        list[str] | None,
        option(MODEL, "--terminal-cost", "S=X", "The cost of ending in a state or set. Repeatable."),
    ] = None
    log: Annotated[bool, option(MODEL, "--log", None, "Each row of the table is one observed step.")] = False
    state_column: Annotated[
        list[str] | None,
        option(MODEL, "--state-column", "NAME", "A log's column that is part of the state. Repeatable."),
    ] = None
    trust_estimate: Annotated[
        bool, option(MODEL, "--trust-estimate", None, "Treat the estimate from counts or a log as the truth.")
    ] = False
    margin: Annotated[
        str | None, option(MODEL, "--margin", "D", "Each probability that is not 0 may be off by D.")
    ] = None
    relative_margin: Annotated[
        str | None, option(MODEL, "--relative-margin", "R", "Each may be off by a share R, such as 10%.")
    ] = None

    @property
    def constants(self) -> dict[str, str]:
        return settings("--const", [part for text in self.const or () for part in text.split(",")])

    def read(self, source: str, whole: bool = False, others: Collection[str] = ()) -> "sd.MDP":
        """With `whole`, a file's labels stop nothing. `others` are constants that are not the model's."""
        from safedp_opt._cli.starts import named_sets, read_with_start, terminal_costs
        from safedp_opt._model.mdp import believed, with_margin

        sets, terminal_cost = named_sets(self.sets or ()), terminal_costs(self.terminal_cost or ())
        constants = {name: value for name, value in self.constants.items() if name not in others}
        mdp = read_with_start(
            lambda start: sd.read(
                source,
                target=self.target or ([] if whole else None),
                forbidden=self.forbidden or ([] if whole else None),
                start=start,
                uniform_start=self.uniform_start,
                cost=self.cost,
                discount=self.discount,
                discount_rate=self.discount_rate,
                normalize=self.normalize,
                constants=constants or None,
                sets=sets or None,
                terminal_cost=terminal_cost or None,
                log=self.log,
                state_columns=self.state_column or None,
            ),
            self.start or [],
        )
        return with_margin(believed(mdp, self.trust_estimate), self.margin, self.relative_margin)


@dataclass(frozen=True)
class QuestionOptions:
    max_risk: Annotated[
        str | None, option(QUESTION, "--max-risk", "P", "The bound on the risk: 0.05, 5% or 1/20.")
    ] = None
    discounted_risk: DiscountedRisk = False
    relative: Annotated[
        str | None,
        option(QUESTION, "--relative", "Q", "In each step, failure is at most Q times as likely as success."),
    ] = None
    budget: Annotated[
        list[str] | None, option(QUESTION, "--budget", "NAME=LIMIT", "A limit on a resource. Repeatable.")
    ] = None
    deterministic: Annotated[bool, option(QUESTION, "--deterministic", None, "Allow only pure policies.")] = (
        False
    )
    safe_from: Annotated[
        list[str] | None,
        option(QUESTION, "--safe-from", "S", "Bound the risk from S, not on average. Repeatable."),
    ] = None
    everywhere: Annotated[
        bool, option(QUESTION, "--everywhere", None, "Bound the risk from every state.")
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The arguments of `solve` that were given."""
        return _given(
            max_risk=self.max_risk,
            discounted_risk=self.discounted_risk or None,
            relative=self.relative,
            budgets=settings("--budget", self.budget or ()) or None,
            deterministic=self.deterministic or None,
            safe_from=self.safe_from or None,
            everywhere=self.everywhere or None,
        )


@dataclass(frozen=True)
class GuaranteeOptions:
    confidence: Annotated[
        str | None,
        option(QUESTION, "--confidence", "C", "Of a guarantee from counts or a log (default 0.95)."),
    ] = None
    seed: Annotated[
        int | None, option(METHOD, "--seed", "N", "Of the split and the replay of the data (default 0).")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The arguments of `solve` that were given."""
        return _given(confidence=self.confidence, seed=self.seed)


@dataclass(frozen=True)
class MeasureOptions:
    minimize: Annotated[
        str | None,
        option(
            QUESTION,
            "--minimize",
            "M",
            "cost (the default), NAME, average(NAME), reach(SET), chance(NAME > X) or cvar(NAME, 5%).",
        ),
    ] = None
    maximize: Annotated[str | None, option(QUESTION, "--maximize", "M", "In place of --minimize.")] = None
    subject_to: Annotated[
        list[str] | None, option(QUESTION, "--subject-to", "'M <= X'", "Also with >= or ==. Repeatable.")
    ] = None
    horizon: Annotated[str | None, option(QUESTION, "--horizon", "N", "The run ends after N steps.")] = None
    may_run_forever: Annotated[
        bool, option(QUESTION, "--may-run-forever", None, "A policy need not stop, if every total ends.")
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The arguments of `solve` that were given."""
        return {name: value for name, value in vars(self).items() if value not in (None, False, [])}


@dataclass(frozen=True)
class PropertyOptions:
    property: Annotated[
        str | None,
        option(QUESTION, "--property", "P", "A query in PRISM's syntax, a .props file, or a JANI name."),
    ] = None
    property_name: Annotated[
        str | None, option(QUESTION, "--property-name", "NAME", "Which property of the file.")
    ] = None

    def read(self, model: ModelOptions, source: str) -> tuple["sd.MDP", dict[str, Any]]:
        """The model as a model checker sees it, and the arguments of `solve` that were given."""
        if self.property is None and self.property_name is None:
            return model.read(source), {}
        from safedp_opt._files.properties.choosing import choose
        from safedp_opt._model.mdp import indexed

        name = None if self.property is None else self.property_name
        chosen = choose(self.property_name if self.property is None else self.property, name, model.constants)
        mdp = model.read(source, others=chosen.constants)
        if indexed(mdp).origin.cut is not None:
            mdp = model.read(source, whole=True, others=chosen.constants)
        return mdp, {"property": chosen}


@dataclass(frozen=True)
class MethodOptions:
    method: Annotated[
        str | None, option(METHOD, "--method", "NAME", "auto (the default), primal, dual, lagrangian or vi.")
    ] = None
    solver: Annotated[
        str | None,
        option(METHOD, "--solver", "NAME", "Run highs, gurobi, cplex, xpress, scip or any of Pyomo's."),
    ] = None
    solver_option: Annotated[
        list[str] | None, option(METHOD, "--solver-option", "K=V", "Passed to the solver. Repeatable.")
    ] = None
    time_limit: Annotated[
        str | None, option(METHOD, "--time-limit", "SECONDS", "Stop then, with the best checked answer.")
    ] = None
    gap: Annotated[
        str | None, option(METHOD, "--gap", "GAP", "The relative gap that counts as optimal (default 1e-7).")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The arguments of `solve` that were given."""
        return _given(
            method=self.method,
            solver=self.solver,
            solver_options=settings("--solver-option", self.solver_option or ()) or None,
            time_limit=self.time_limit,
            gap=self.gap,
        )


@dataclass(frozen=True)
class OutputOptions:
    json: Json = False
    out: Annotated[
        str | None, option(OUTPUT, "--out", "DIR", "Write the tables as CSV, and answer.json.")
    ] = None
    plot: Annotated[str | None, option(OUTPUT, "--plot", "FILE", "Draw a .png, .svg or .pdf picture.")] = None


def settings(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """NAME=VALUE pairs. A resource's name may hold an equals sign, and so may a solver option's value."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, value = text.rpartition("=") if flag == "--budget" else text.partition("=")
        if not name or not value:
            raise ModelError(f"{flag} is {quoted(text)}. Write it as NAME=VALUE.")
        if name in found:
            raise ModelError(f"{flag} names {quoted(name)} twice. Keep one.")
        found[name] = value
    return found


def _given(**keywords: Any) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if value is not None}
