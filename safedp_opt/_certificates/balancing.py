"""A limit of zero has no tolerance, so a policy that mixes amounts of both signs must mix them exactly."""

from collections.abc import Iterator
from fractions import Fraction

from safedp_opt._certificates.policy import Chain
from safedp_opt._certificates.systems import MOST_EXACT_NODES
from safedp_opt._certificates.verifier import TOLERANCE

_MOST_TRIES = 8


def balanced(chain: Chain, c: int) -> Iterator[Chain]:
    """The same policy but for the last digits of one probability, with which measure c is exactly zero."""
    mixing = [node for node, mix in chain.mixes.items() if len(mix) > 1]
    for node in mixing[:_MOST_TRIES] if len(chain.mixes) <= MOST_EXACT_NODES else ():
        room = TOLERANCE * chain.choose(node)[1][1]
        below, here, above = (_shifted(chain, node, k * room).exact_value(c) for k in (-1, 0, 1))
        # A value is a ratio of two linear functions of one probability, so three points fix its root.
        if below * above < 0:
            root = room * here * (above - below) / (2 * above * below - here * (above + below))
            yield _shifted(chain, node, root)


def _shifted(chain: Chain, node: str, shift: Fraction) -> Chain:
    (first, p, after), (second, r, then), *rest = chain.choose(node)
    rows = [(first, p - shift, after), (second, r + shift, then), *rest]
    return Chain(chain.q, lambda at: rows if at == node else chain.choose(at))
