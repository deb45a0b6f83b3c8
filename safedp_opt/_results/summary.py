"""What every result shows of itself, at a prompt and in a notebook."""

from __future__ import annotations

from typing import Any

from safedp_opt._model.html import summary_table
from safedp_opt._model.imports import pd


def shown(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


class Summarised:
    """A result says what its `_facts` are, and which `_table` goes under them."""

    def _facts(self) -> dict[str, object]:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame | None:
        return None

    def __repr__(self) -> str:
        facts = ", ".join(
            f"{key}={shown(value)}" for key, value in self._facts().items() if value is not None
        )
        return f"{type(self).__name__}({facts})"

    def _repr_html_(self) -> str:
        facts = [*self._facts().items(), ("message", getattr(self, "message", None))]
        rows = [(key, shown(value)) for key, value in facts if value not in (None, "")]
        page = summary_table(
            type(self).__name__, rows + [("note", note) for note in getattr(self, "notes", ())]
        )
        if (table := self._table()) is None:
            return page
        return page + table.to_html(max_rows=12, escape=True, classes="tex2jax_ignore mathjax_ignore")

    def __getstate__(self) -> dict[str, Any]:
        """A chain holds factors, which cannot be pickled; it is built again on use."""
        return {name: value for name, value in vars(self).items() if name not in ("_chain", "_play")}
