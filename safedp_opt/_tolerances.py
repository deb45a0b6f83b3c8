"""The tolerances on which a reported status depends. All are relative, except for the last two."""

DEFAULT_GAP = 1e-7
"""The largest gap between a cost and its bound for `optimal`. It is about what solvers' tolerances allow."""
SMALLEST_GAP = 1e-12
"""A narrower gap would be decided by rounding."""
PROMISED_TOLERANCE = 1e-9
"""How far a policy's true total may exceed a limit."""
LIMIT_TOLERANCE = 9e-10
"""How far its computed total may exceed a limit: `PROMISED_TOLERANCE`, less the evaluation's error."""
ACCURACY = 1e-11
"""The proven error of an evaluation, small beside both the gap and the tolerance on a limit."""
SIGNIFICANT = 1e-12
"""A larger difference is not rounding error. It shows, say, a negative cycle or a real violation."""
NOISE = 1e-13
"""The rounding error that accumulates over a solve. A total this close to its limit is taken to meet it."""
FIFTEEN_DIGITS = 6e-15
"""How far a number may lie from what was meant, once a spreadsheet has saved it."""
ROUNDING = 2e-15
"""The error of a short sum of products, relative to its terms. Each checked inequality allows for it."""
CANCELLED = 1e-15
"""A difference this small relative to its terms is exactly zero in the decimals that the user wrote."""
LAST_DIGIT = 3e-16
"""How far a float lies from the decimal or the fraction that it was rounded from."""
NEGLIGIBLE = 1e-6
"""Rounding error may be treated as zero only if it is this small relative to the model's smallest amount."""
FREE_LOOP = 1e-9
"""A loop counts as free if only rounding could make it gain, by under this fraction of the least amount."""
PROBING_LEAK = 1e-9
"""With this stopping probability added, a chain shows where it spends its time and still solves accurately.
"""
CUT_OFF = 1e-6
"""An environment's step limit may be ignored while it cuts off no larger share of the episodes."""
SUM_TOLERANCE = 1.000000001e-6
"""Probabilities typed to six places sum to 1 within this. The last digit allows for rounding in the sum."""
SAME_FIGURE = 1e-9
"""A table's column and an option state the same figure if they agree this closely."""
EXACT_SUM = 5e-16
"""A distribution this close to 1 is not scaled, so that writing and reading a model change no digit."""
UNDERFLOW = 1e-290
"""Below this, floats begin to lose digits."""
SMALLEST_TOTAL = 1e-280
"""Stands for a total that the graph shows to be positive, but that is too small for a float."""
