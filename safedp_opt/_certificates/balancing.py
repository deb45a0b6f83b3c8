"""Adjust a randomised policy so that positive and negative amounts cancel exactly.

Tolerances are relative, so a limit of zero has none.
"""

from collections.abc import Iterator
from fractions import Fraction

from safedp_opt._certificates.policy import ExactChain
from safedp_opt._certificates.systems import MOST_EXACT_NODES
from safedp_opt._certificates.verifier import TOLERANCE

_MOST_TRIES = 8


def rebalanced_policies(chain: ExactChain, c: int) -> Iterator[ExactChain]:
    """Yield policies under which measure `c` is exactly zero.

    Each differs from the given policy only in the last digits of the probabilities at one node.
    """
    if len(chain.mixes) > MOST_EXACT_NODES:
        return
    randomised = [node for node, mix in chain.mixes.items() if len(mix) > 1]
    for node in randomised[:_MOST_TRIES]:
        radius = TOLERANCE * chain.choose(node)[1][1]
        below, here, above = (_shifted(chain, node, k * radius).exact_value(c) for k in (-1, 0, 1))
        # A value is a ratio of two linear functions of one probability, so three points fix its root.
        if below * above < 0:
            root = radius * here * (above - below) / (2 * above * below - here * (above + below))
            yield _shifted(chain, node, root)


def _shifted(chain: ExactChain, node: str, shift: Fraction) -> ExactChain:
    """Move the probability `shift` from the node's first action to its second."""
    (first, p, after), (second, r, then), *rest = chain.choose(node)
    rows = [(first, p - shift, after), (second, r + shift, then), *rest]
    return ExactChain(chain.q, lambda at: rows if at == node else chain.choose(at))
