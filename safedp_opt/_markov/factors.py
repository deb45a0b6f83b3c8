"""Direct solves with I − Q, which is an M-matrix and so needs no pivoting."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import linalg

from safedp_opt._markov.process import Process
from safedp_opt._model.types import Floats, Ints, sp

Solve = Callable[[Floats, bool], Floats]
"""Takes a right-hand side, and whether to transpose."""


class Factors(NamedTuple):
    solve: Solve
    fill: int
    position: Ints | None = None
    """Each state's place in an elimination order that may serve the next chain too."""


def whole(chain: Process, known: Ints | None) -> Factors:
    """By SuperLU, in the `known` order or a new one."""
    position = np.arange(chain.size) if known is None else known
    here = np.repeat(position, np.diff(chain.moves.indptr))
    lu = _superlu(position[chain.moves.indices], here, chain.moves.data, position, chain.leave, known is None)
    order = np.empty_like(position)
    order[position] = np.arange(chain.size)
    return Factors(
        lambda rhs, transposed: lu.solve(rhs[order], "N" if transposed else "T")[position],
        lu.nnz,
        lu.perm_c.copy() if known is None else known,
    )


def by_components(chain: Process, label: Ints) -> Factors | None:
    """Factorise within the strong components only, so that the moves between them cause no fill.

    With LU for the moves within and N for the rest, Ly − Nx = b and Ux − y = 0 are one triangular system.
    A state on no cycle needs no y. None unless `label` numbers the components downstream first.
    """
    size, counts = chain.size, np.diff(chain.moves.indptr)
    here, there = np.repeat(np.arange(size), counts), chain.moves.indices
    if ((descent := label[here] - label[there]) < 0).any():
        return None
    jumps, within = chain.moves.data / np.repeat(chain.leave, counts), descent == 0
    x, y, fill = label.astype(np.int32), label.astype(np.int32), 0
    if within.any():
        cyclic = np.flatnonzero(on_cycle := np.bincount(label)[label] > 1)
        place, each = np.cumsum(on_cycle) - 1, np.arange(len(cyclic))
        lu = _superlu(
            place[here[within]], place[there[within]], jumps[within], each, np.ones(len(each)), True
        )
        cyclic[lu.perm_c], fill = cyclic.copy(), lu.nnz
        # In each component come the y in the order of elimination, then the x in reverse.
        states = np.concatenate([cyclic, cyclic[::-1], np.flatnonzero(~on_cycle)])
        position = np.empty(len(states), dtype=np.int32)
        position[np.argsort(label[states], kind="stable")] = np.arange(len(states))
        x[states[len(cyclic) :]] = position[len(cyclic) :]
        y = x.copy()
        y[cyclic] = position[: len(cyclic)]
        lower, upper, pivots = lu.L.tocoo(), lu.U.tocoo(), lu.U.diagonal()
        ys, xs, alone = y[cyclic], x[cyclic], x[~on_cycle]
        parts = [
            (y[here[~within]], x[there[~within]], -jumps[~within]),
            (ys[lower.row], ys[lower.col], lower.data),
            (xs[upper.row], xs[upper.col], upper.data / pivots[upper.row]),
            (xs, ys, -1 / pivots),
        ]
    else:
        alone, parts = x, [(y[here], x[there], -jumps)]
    rows, columns, entries = map(
        np.concatenate, zip(*parts, (alone, alone, np.ones(len(alone))), strict=True)
    )
    system = sp.csc_array((entries, (rows, columns)))

    def solve(rhs: Floats, transposed: bool) -> Floats:
        ordered = np.zeros(system.shape[0])
        ordered[x if transposed else y] = rhs if transposed else rhs / chain.leave
        matrix: Any = system.T if transposed else system
        found = linalg.spsolve_triangular(
            matrix, ordered, not transposed, overwrite_A=True, unit_diagonal=True
        )
        return np.asarray(found[y] / chain.leave if transposed else found[x])

    return Factors(solve, fill)


def _superlu(rows: Ints, columns: Ints, moves: Floats, states: Ints, leave: Floats, reorder: bool) -> Any:
    """Raises `RuntimeError` if the matrix is singular after rounding."""
    entries = (np.append(rows, states).astype(np.int32), np.append(columns, states).astype(np.int32))
    return linalg.splu(
        sp.csc_array((np.append(-moves, leave), entries), shape=(len(states), len(states))),
        permc_spec="MMD_AT_PLUS_A" if reorder else "NATURAL",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
