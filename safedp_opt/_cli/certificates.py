"""The command `verify`, and `solve --certificate`."""

from typing import Annotated

import typer

import safedp_opt as sd
from safedp_opt._cli import terminal
from safedp_opt._cli.delivery import Answer, show
from safedp_opt._cli.options import OUTPUT, Json, ModelOptions, Source, option
from safedp_opt._cli.progress import progress
from safedp_opt._files.text import user_path
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import indexed
from safedp_opt._reports.page import Page
from safedp_opt._reports.words import visible


def verify(
    source: Source,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A certificate from solve --certificate.")],
    model: ModelOptions,
    copy: Annotated[
        str | None, option(OUTPUT, "--output", "FILE", "Also write the model as JSON for the verifier.", "-o")
    ] = None,
    json: Json = False,
) -> int:
    """Check a certificate on a model, in exact arithmetic."""
    from safedp_opt._api.certificates import is_of_property, read_certificate, verify_content
    from safedp_opt._certificates import verifier
    from safedp_opt._cli.destinations import Output, check_outputs
    from safedp_opt._files.storm_source import declared_constants

    if copy is not None:
        check_outputs([Output("-o", copy)], [source, file])
    with progress("verifying"):
        content = read_certificate(file)
        others: set[str] = set()
        if content["question"].get("property") is True:  # solve also took the constants of a .props file
            others = model.constants.keys() - declared_constants(user_path(source))
        mdp = model.read(source, others=others)
        if is_of_property(content) and indexed(mdp).origin.cut is not None:
            mdp = model.read(source, whole=True, others=others)
        verdict = verify_content(mdp, content, file, copy)
    advice = "Give the model options, such as --start or --discount, that solve was given."
    last = f"Checked by {verifier.__file__}, which also runs alone." if verdict else advice
    if json:
        show(Answer(lambda: Page(""), verdict.to_dict), as_json=True)
    else:
        terminal.write("".join(f"{line}\n" for line in (*map(visible, verdict.message.split("\n")), last)))
    return int(not verdict)


def with_certificate(answer: Answer, best: sd.Solution, path: str | None) -> tuple[Answer, bool]:
    """The answer, with a note on its certificate; and whether all was written that was asked for."""
    if path is None:
        return answer, True
    try:
        with progress("certifying"):
            verdict = best.certificate(path)
    except ModelError as error:
        note, written = f"Warning: {error}", None
        if user_path(path).exists():
            note += f" {path} is an older file."
    else:
        note, written = f"The certificate is in {path}. Check it with safedp verify.", path
        if verdict.status != best.status:
            bound = "no bound" if verdict.bound is None else f"a bound of {verdict.bound:.10g}"
            note += f" It proves the policy and {bound}, but not that the policy is optimal."
    return answer.with_note(note, certificate=written), written is not None
