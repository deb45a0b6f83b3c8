"""Sizes past which input is refused at once, before memory runs out."""

from safedp_opt._model.errors import ModelError

MOST_STATES = 20_000_000
MOST_TRANSITIONS = 200_000_000
MOST_CELLS = 200_000_000
MOST_COLUMNS = 1_000
"""Of a table; also the most resources or reward models."""
MOST_PRODUCT_TRANSITIONS = 30_000_000
"""Of a model paired with memory, where that is written out."""
MOST_LAYERED_TRANSITIONS = 2_000_000_000
"""Of a model paired with a total so far, where that is priced layer by layer."""
MOST_TOTALS = 1_000_000
"""The values that one total so far can take."""
MOST_UNITS = 10**9
"""The units of its grid up to which a total is counted; with several totals, their product."""
LONGEST_HORIZON = 1_000_000
MOST_STAGES = 50_000_000
"""States times steps, in backward induction."""
LARGEST_FILE = 2**31
"""Bytes, after unpacking."""


def check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise ModelError(f"{count:,} {what} are more than the limit of {most:,}. Use a smaller model.")


def check_columns(columns: int, rows: int, what: str) -> None:
    """A file may leave out zeros, so its size does not bound the table that they fill."""
    check_count(columns, MOST_COLUMNS, what)
    check_count(columns * rows, MOST_CELLS, f"entries of {what}")
