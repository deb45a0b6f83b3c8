"""The compact summary that a notebook shows."""

from collections.abc import Iterable
from html import escape


def summary_table(title: str, rows: Iterable[tuple[str, object]]) -> str:
    """Two columns of escaped text. The class names keep MathJax away from a label such as $x$."""
    body = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(str(value))}</td></tr>'
        for name, value in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>{body}</table>'
