"""How results are displayed at a prompt and in a notebook."""

from __future__ import annotations

from typing import Any


def shown(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


class Summarised:
    """`repr` is one line of a result's `_facts`. `print` and a notebook show the command's report."""

    def _facts(self) -> dict[str, object]:
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = ", ".join(
            f"{key}={shown(value)}" for key, value in self._facts().items() if value is not None
        )
        return f"{type(self).__name__}({facts})"

    def __str__(self) -> str:
        from safedp_opt._reports.results import page_of
        from safedp_opt._reports.text import Screen

        return Screen(in_python=True).text(page_of(self))

    def _repr_html_(self) -> str:
        from safedp_opt._reports.notebook import html
        from safedp_opt._reports.results import page_of

        return html(page_of(self))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached chains, which are rebuilt on use: LU factors cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name not in ("_chain", "_play")}
