"""The program that `storm_process` starts: it calls a script's `main` on job.json, and writes report.json."""

import json
import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    job = json.loads(Path("job.json").read_text(encoding="utf-8"))
    try:
        report = runpy.run_path(sys.argv[1])["main"](job)
    except Exception as error:  # Storm raises many types, and its message is what the user needs
        report = {"error": str(error) or type(error).__name__}
    Path("report.json").write_text(json.dumps(report), encoding="utf-8")
