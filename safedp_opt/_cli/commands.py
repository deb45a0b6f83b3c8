"""The commands that answer a question about a model. Each imports its report only when it runs."""

from typing import Annotated

import safedp_opt as sd
from safedp_opt._cli.delivery import delivery
from safedp_opt._cli.options import (
    METHOD,
    OUTPUT,
    QUESTION,
    BestCase,
    Cold,
    DiscountedRisk,
    Distributions,
    GuaranteeOptions,
    MeasureOptions,
    MethodOptions,
    ModelOptions,
    OutputOptions,
    PropertyOptions,
    QuestionOptions,
    Resolution,
    Source,
    option,
)
from safedp_opt._cli.progress import progress, row_progress
from safedp_opt._model.errors import ModelError

Search = Annotated[str, option(METHOD, "--method", "NAME", "auto (the default), lagrangian or vi.")]
RuleCount = Annotated[
    int | None, option(OUTPUT, "--rules", "N", "Answer by a decision tree of at most N if-then rules.")
]
Export = Annotated[
    str | None, option(OUTPUT, "--export", "FILE.py", "Write the policy as a stand-alone Python module.")
]
_POLICY_TABLES = ("policy", "states", "action-values")


def solve(
    source: Source,
    model: ModelOptions,
    measures: MeasureOptions,
    query: PropertyOptions,
    question: QuestionOptions,
    guarantee: GuaranteeOptions,
    how: MethodOptions,
    *,
    best_case: BestCase = False,
    cold: Cold = False,
    resolution: Resolution = None,
    output: OutputOptions,
    distribution: Distributions = None,
    rules: RuleCount = None,
    export: Export = None,
    certificate: Annotated[
        str | None, option(OUTPUT, "--certificate", "FILE", "Write a proof that `verify` checks exactly.")
    ] = None,
) -> int:
    """The best policy within the limits; by default, the cheapest."""
    from safedp_opt._api.certificates import certifiable
    from safedp_opt._cli.answers.solution import solution_answer
    from safedp_opt._cli.certificates import with_certificate
    from safedp_opt._cli.handover import check_handover, simplified, with_export
    from safedp_opt._model.increments import increments
    from safedp_opt._model.mdp import indexed

    keywords = measures.keywords() | question.keywords() | guarantee.keywords() | how.keywords()
    check_handover(rules, export)
    tables = [*_solution_tables(question, measures), *_tree_tables(rules)]
    files = [("--certificate", certificate), ("--export", export)]
    with delivery(output, source, query.property, query.property_name, tables=tables, files=files) as deliver:
        with progress("solving") as report:
            mdp, asked = query.read(model, source)
            if certificate is not None:
                certifiable(mdp)
            for name in distribution or ():  # so that a bad name is refused before the solve
                increments(indexed(mdp), name)
            best = sd.solve(
                mdp,
                **keywords,
                **asked,
                resolution=resolution,
                best_case=best_case,
                warm_start=not cold,
                progress=report,
            )
        best = simplified(best, rules, how.time_limit)
        answer = solution_answer(best, distributions=distribution or ())
        answer, is_exported = with_export(answer, best, export)
        answer, is_certified = with_certificate(answer, best, certificate)
        deliver(answer)
    return int(
        best.status not in (sd.Status.OPTIMAL, sd.Status.FEASIBLE) or not (is_certified and is_exported)
    )


def safest(
    source: Source,
    model: ModelOptions,
    guarantee: GuaranteeOptions,
    how: MethodOptions,
    *,
    discounted_risk: DiscountedRisk = False,
    best_case: BestCase = False,
    cold: Cold = False,
    output: OutputOptions,
    rules: RuleCount = None,
    export: Export = None,
) -> int:
    """The least risk, and the cheapest policy that has it."""
    from safedp_opt._cli.answers.solution import solution_answer
    from safedp_opt._cli.handover import check_handover, simplified, with_export

    check_handover(rules, export)
    tables = [*_POLICY_TABLES, *_tree_tables(rules)]
    with delivery(output, source, tables=tables, files=[("--export", export)]) as deliver:
        with progress("solving") as report:
            best = sd.safest(
                model.read(source),
                discounted_risk=discounted_risk,
                best_case=best_case,
                **guarantee.keywords(),
                **how.keywords(),
                warm_start=not cold,
                progress=report,
            )
        best = simplified(best, rules, how.time_limit)
        answer, is_exported = with_export(solution_answer(best, safest=rules is None), best, export)
        deliver(answer)
    return int(best.status not in (sd.Status.OPTIMAL, sd.Status.FEASIBLE) or not is_exported)


def values(
    source: Source,
    model: ModelOptions,
    question: QuestionOptions,
    *,
    method: Search = "auto",
    how: MethodOptions,
    output: OutputOptions,
) -> None:
    """The optimum, its price and the least risk from every state."""
    from safedp_opt._cli.answers.values import values_answer

    keywords = question.keywords() | how.keywords()
    with delivery(output, source, tables=["states"]) as deliver:
        with progress("solving") as report:
            table = sd.values(model.read(source), **keywords, method=method, progress=report)
        deliver(values_answer(table))


def front(
    source: Source,
    model: ModelOptions,
    measures: MeasureOptions,
    query: PropertyOptions,
    *,
    along: Annotated[
        str | None,
        option(QUESTION, "--along", "M", "The measure to limit, in place of the risk; 'M >=' from below."),
    ] = None,
    max_risk: Annotated[
        str | None,
        option(QUESTION, "--max-risk", "P", "Also give the policy at this bound. With --along, hold it."),
    ] = None,
    question: QuestionOptions,
    method: Search = "auto",
    tolerance: Annotated[
        str | None,
        option(METHOD, "--tolerance", "T", "The relative error that may remain (0; 1e-4 above 2000 states)."),
    ] = None,
    how: MethodOptions,
    output: OutputOptions,
) -> None:
    """The trade-off between cost and risk, or any objective and any measure."""
    from safedp_opt._cli.answers.front import front_answer
    from safedp_opt._model.asking import checked_risk

    bound = None if max_risk is None else checked_risk(max_risk)
    tables = ["points", "corner-0"]
    if bound is not None and along is None and query.property is None and query.property_name is None:
        tables += _solution_tables(question, measures)
    with delivery(output, source, query.property, query.property_name, tables=tables) as deliver:
        with progress("tracing the front") as report:
            mdp, asked = query.read(model, source)
            keywords = measures.keywords() | question.keywords() | how.keywords() | asked
            held = bound if along is not None or asked else None
            curve = sd.front(
                mdp,
                along=along,
                max_risk=held,
                tolerance=tolerance,
                method=method,
                **keywords,
                progress=report,
            )
            chosen = None if bound is None or held is not None else curve.at(bound, time_limit=how.time_limit)
        deliver(front_answer(curve, chosen))


def evaluate(
    source: Source,
    *,
    policy: Annotated[str, option(QUESTION, "--policy", "FILE", "A policy table, JSON policy or answer.")],
    max_risk: Annotated[
        str | None, option(QUESTION, "--max-risk", "P", "Say whether the policy meets this bound.")
    ] = None,
    discounted_risk: DiscountedRisk = False,
    safe_from: Annotated[
        list[str] | None, option(QUESTION, "--safe-from", "S", "Give the worst risk over these. Repeatable.")
    ] = None,
    everywhere: Annotated[
        bool, option(QUESTION, "--everywhere", None, "Give the worst risk over all states.")
    ] = False,
    measures: MeasureOptions,
    query: PropertyOptions,
    model: ModelOptions,
    simulate: Annotated[int | None, option(OUTPUT, "--simulate", "N", "Check by N random episodes.")] = None,
    seed: Annotated[
        int | None, option(OUTPUT, "--seed", "N", "Of --simulate, and of a replay (default 0).")
    ] = None,
    guarantee: GuaranteeOptions,
    iterates: Annotated[
        int | None, option(OUTPUT, "--iterates", "N", "Give N steps of the iterative evaluation.")
    ] = None,
    green: Annotated[bool, option(OUTPUT, "--green", None, "Give the Green operator as a table.")] = False,
    largest_margin: Annotated[
        bool, option(OUTPUT, "--largest-margin", None, "Give the largest margin that the limits survive.")
    ] = False,
    resolution: Resolution = None,
    distribution: Distributions = None,
    output: OutputOptions,
    export: Export = None,
) -> int:
    """The cost, the risk and the visits of a given policy."""
    from safedp_opt._cli.answers.evaluation import evaluation_answer
    from safedp_opt._cli.examination import examine
    from safedp_opt._cli.handover import check_handover, with_export
    from safedp_opt._model.mdp import indexed

    if safe_from and everywhere:
        raise ModelError("--everywhere already covers every --safe-from state. Give only one of the two.")
    requested = {
        "constraints": measures.subject_to,
        "simulation": simulate,
        "iterates": iterates,
        "green": green,
    }
    tables = ["policy", "states", "hits", "occupation", *(name for name, given in requested.items() if given)]
    check_handover(None, export)
    inputs, files = (source, query.property, query.property_name, policy), [("--export", export)]
    with delivery(output, *inputs, tables=tables, files=files) as deliver:
        with progress("evaluating"):
            mdp, asked = query.read(model, source)
            if indexed(mdp).is_estimate:
                asked |= {"seed": seed}
            elif seed is not None and simulate is None:
                raise ModelError("--seed is the seed of a simulation. Add --simulate N.")
            keywords = measures.keywords() | guarantee.keywords() | asked
            examined = examine(
                sd.evaluate(mdp, policy, discounted_risk=discounted_risk, resolution=resolution, **keywords),
                max_risk=max_risk,
                safe_from=safe_from or None,
                everywhere=everywhere,
                episodes=simulate,
                seed=seed or 0,
                steps=iterates,
                green=green,
                distributions=distribution or [],
                largest_margin=largest_margin,
            )
        answer, is_exported = with_export(evaluation_answer(examined), examined.evaluation, export)
        deliver(answer)
    return int(not is_exported)


def compare(
    source: Source,
    model: ModelOptions,
    measures: MeasureOptions,
    query: PropertyOptions,
    question: QuestionOptions,
    *,
    formulation: Annotated[
        list[str] | None, option(METHOD, "--formulation", "NAME", "Run only this one. Repeatable.")
    ] = None,
    solver: Annotated[
        list[str] | None, option(METHOD, "--solver", "NAME", "A solver to run (default highs). Repeatable.")
    ] = None,
    time_limit: Annotated[
        str | None, option(METHOD, "--time-limit", "SECONDS", "For each row (default 60).")
    ] = None,
    how: MethodOptions,
    warm: Annotated[bool, option(METHOD, "--warm", None, "Start the LPs from a good basis.")] = False,
    output: OutputOptions,
) -> int:
    """Formulations, solvers and value iteration side by side."""
    from safedp_opt._cli.answers.comparison import comparison_answer

    keywords = measures.keywords() | question.keywords() | how.keywords()
    if solver:
        keywords["solver"] = solver
    if time_limit is not None:
        keywords["time_limit"] = time_limit
    with delivery(
        output, source, query.property, query.property_name, tables=["rows", "convergence"]
    ) as deliver:
        with row_progress("comparing") as on_row:
            mdp, asked = query.read(model, source)
            comparison = sd.compare(
                mdp, **keywords, **asked, formulations=formulation, warm_start=warm, on_row=on_row
            )
        deliver(comparison_answer(comparison))
    return int(not comparison.agree)


def policies(
    source: Source,
    max_risk: Annotated[str, option(QUESTION, "--max-risk", "P", "The bound on the risk from every state.")],
    model: ModelOptions,
    *,
    discounted_risk: DiscountedRisk = False,
    output: OutputOptions,
) -> None:
    """Every pure policy of a small model that is safe from all states."""
    from safedp_opt._cli.answers.listings import policies_answer
    from safedp_opt._model.asking import checked_risk

    bound = checked_risk(max_risk)
    with delivery(output, source, tables=["policies", "choices"]) as deliver:
        with progress("listing policies"):
            mdp = model.read(source)
            members = sd.safe_policies(mdp, bound, discounted_risk=discounted_risk)
        deliver(policies_answer(mdp, bound, members))


def _tree_tables(rules: int | None) -> list[str]:
    return [] if rules is None else ["tree"]


def _solution_tables(question: QuestionOptions, measures: MeasureOptions) -> list[str]:
    requested = {"budgets": question.budget, "constraints": measures.subject_to}
    return [*_POLICY_TABLES, *(name for name, given in requested.items() if given)]
