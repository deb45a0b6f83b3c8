"""A report as HTML, in which every word is escaped."""

from collections.abc import Sequence
from html import escape

from safedp_opt._reports.page import LINES, Page, Rows
from safedp_opt._reports.words import visible


def html(page: Page) -> str:
    """The class names keep MathJax away from a label such as $x$."""
    explanation = page.explanation and f": {page.explanation}"
    facts = "".join(
        f"<tr>{_cell('th', label, 'left')}{_cell('td', text, 'left')}</tr>" for label, text in page.facts
    )
    parts = [
        f"<p><strong>{_escaped(page.headline)}</strong>{_escaped(explanation)}</p>",
        facts and f"<table>{facts}</table>",
        *map(_paragraph, page.lines),
        *map(_table, page.tables),
        *map(_paragraph, page.footnotes),
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _table(rows: Rows) -> str:
    def line(tag: str, texts: Sequence[str]) -> str:
        cells = (_cell(tag, text, "left" if k < rows.names else "right") for k, text in enumerate(texts))
        return f"<tr>{''.join(cells)}</tr>"

    above, cells, below = rows.excerpt(LINES, in_python=True)
    head, body = line("th", rows.header), "".join(line("td", row) for row in cells)
    return f"{_paragraph(above)}<table><thead>{head}</thead><tbody>{body}</tbody></table>{_paragraph(below)}"


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align:{side}">{_escaped(text)}</{tag}>'


def _paragraph(text: str) -> str:
    return text and f"<p>{_escaped(text)}</p>"


def _escaped(text: str) -> str:
    return escape(visible(text))
