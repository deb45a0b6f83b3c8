"""Parts of the package's steps, each as a step of its own for `solved_by`."""

from safedp_opt._methods.lp.column_generation import ColumnGeneration
from safedp_opt._methods.lp.newton import Newton


def newton_alone(search, warm):
    """No master goes on from its policies."""
    Newton(search, search.pricer.lineariser(), search.pricer.first(), lambda *_: None).run()
    return warm


def master_alone(search, warm):
    ColumnGeneration(search, search.pricer).run()
    return warm
