"""The time to write a certificate and to verify it, on grids and on QComp's queries.

    [SAFEDP_PUBLIC_MODELS=FOLDER] python benchmarks/certificates.py [--widths 79 158 316] [--most-states N]

A grid is verified by the verifier alone, on a JSON model, with the reading of both files.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import header, row

import safedp_opt as sd
from safedp_opt._certificates import verifier


def timed(call, *arguments, **options):
    began = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - began


def grids(widths, folder):
    header("Model", "States", "Claim", "Writing: seconds", "MB", "Verifying: seconds", "Per transition: µs")
    model, proof = folder / "model.json", folder / "proof.json"
    for width in widths:
        sd.write(mdp := sd.read(f"instance:grid,width={width}"), model)
        verdict, writing = timed(sd.solve(mdp, 0.05).certificate, proof)
        alone = [sys.executable, "-I", verifier.__file__, model, proof]
        _, seconds = timed(subprocess.run, alone, check=True, capture_output=True)
        sizes = (
            f"{proof.stat().st_size / 1e6:.1f}",
            f"{seconds:.1f}",
            f"{1e6 * seconds / mdp.transitions.nnz:.0f}",
        )
        row(f"grid({width})", f"{len(mdp.states):,}", verdict.status, f"{writing:.1f}", *sizes)


def qcomp(most_states, folder):
    index = Path(os.environ.get("SAFEDP_PUBLIC_MODELS", "."), "qcomp23", "index.json")
    if not index.exists():
        return print("Skipped QComp: SAFEDP_PUBLIC_MODELS does not name a folder with qcomp23/index.json.")
    header("Query", "States", "Form", "Answer", "Certificate", "Writing and verifying: seconds")
    for query in sorted(json.loads(index.read_text()), key=lambda query: query["states"]):
        if query["states"] > most_states:
            continue
        constants = dict(pair.split("=") for pair in query["constants"].split(",") if pair)
        mdp = sd.read(index.parent / query["file"], constants=constants)
        for form in ("property", "numerical"):
            best, began = sd.solve(mdp, property=query[form]), time.perf_counter()
            try:
                outcome = best.certificate(folder / "proof.json").status
            except sd.ModelError as error:
                outcome = error
            row(
                query["name"],
                f"{query['states']:,}",
                form,
                best.status,
                outcome,
                f"{time.perf_counter() - began:.1f}",
            )
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--widths", type=int, nargs="*", default=[79, 158, 316])
    parser.add_argument("--most-states", type=float, default=100_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        grids(options.widths, Path(folder))
        qcomp(options.most_states, Path(folder))


if __name__ == "__main__":
    main()
