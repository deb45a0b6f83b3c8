"""What the distributions of totals add to the answer of `solve` or `evaluate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._model.imports import pd
from safedp_opt._results.distributions import Distributed


def with_distributions(answer: Answer, result: Distributed, wanted: Sequence[str]) -> Answer:
    """The totals that are `wanted` get a table, and a list in the JSON."""
    if not wanted:
        return answer
    tables = {name: result.distribution(name) for name in wanted}

    def content() -> dict[str, Any]:
        return answer.json() | {"distributions": {name: _records(table) for name, table in tables.items()}}

    def with_table() -> Tables:
        yield from answer.tables()
        yield "distribution", pd.concat(tables, names=["name"]).droplevel(1).reset_index()

    return replace(answer, json=content, tables=with_table)


def _records(table: pd.DataFrame) -> dict[str, Any]:
    """JSON has no infinity, so a total that grows for ever is null."""
    totals = [total if np.isfinite(total) else None for total in table["total"].tolist()]
    return {
        "total": totals,
        "probability": table["probability"].tolist(),
        "resolution": table.attrs.get("resolution"),
    }
