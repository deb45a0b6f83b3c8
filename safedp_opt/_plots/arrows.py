"""A policy that moves about a map: its visits, and an arrow for each action."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from safedp_opt._markov.process import mask_of
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.state_variables import is_clock, sampled_pairs
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._model.variable import Variable
from safedp_opt._plots.canvas import AS_TEXT, GREEN, ORANGE, PURPLE, VERMILION, add_scale, legend_below
from safedp_opt._plots.choices import Choices, action_amounts
from safedp_opt._plots.maps import Map, has_map
from safedp_opt._plots.policy import Behaviour
from safedp_opt._reports.words import name
from safedp_opt._tuning import SOLVE_ERROR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ARROWS = 32  # along one side
_MOST_HEADINGS = 9  # of the compass, with standing still
_DECADES = 3  # of visits that the colours tell apart
_NOTABLE = 0.1  # the share of a state's visits from which another action there gets an arrow
_MOSTLY = 0.5
_SET_COLOURS = (VERMILION, GREEN, ORANGE)
_OTHERWISE = "#A0228C"


def has_arrow_map(mdp: Indexed) -> bool:
    """Whether an arrow tells the action. On a plane such as time against wear it does not."""
    if mdp.coordinates is None or not has_map(mdp):
        return False
    points = mdp.coordinates[np.isfinite(mdp.coordinates).all(axis=1)]
    rows, columns = (len(np.unique(axis)) for axis in points.T)
    if rows * columns > len(points) ** 2 / 2:
        return True  # places that seldom share a row or a column
    is_many = len(np.unique(mdp.actions.codes)) > _MOST_HEADINGS and action_amounts(mdp) is None
    if any(is_clock(mdp, Variable.of_numbers("", axis)) for axis in mdp.coordinates.T):
        return is_many and _each_has_its_place(mdp)
    if is_many or rows * columns > 16 * len(points):
        return True  # each action names a place to go to, or the places are scattered
    usual = np.array(list(_usual_steps(mdp).values())).reshape(-1, 2)
    eighths = np.arctan2(*usual.T) / (np.pi / 4)
    headings = set(np.round(eighths[np.abs(eighths - np.round(eighths)) < 0.25]) % 8)
    return len(headings) >= max(3, len(usual))


def _each_has_its_place(mdp: Indexed) -> bool:
    """As on a journey in stages: an action leads to one place from anywhere, and no other action does."""
    pairs = sampled_pairs(mdp)
    codes, places = mdp.actions.codes[pairs].tolist(), mdp.transitions[pairs].argmax(axis=1).ravel().tolist()
    return len(set(zip(codes, places, strict=True))) == len(set(codes)) == len(set(places))


def draw_arrow_map(behaviour: Behaviour, choices: Choices, ax: Axes) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm

    mdp, chart = behaviour.mdp, Map(behaviour.mdp, ax)
    endless = np.isinf(behaviour.visits)
    finite = behaviour.visited & ~endless
    most = float(behaviour.visits[finite].max()) if finite.any() else 1.0
    least = most / 10**_DECADES
    blues = ListedColormap(colormaps["Blues"](np.linspace(0.1, 0.68, 64)))  # black arrows stay legible
    visits = np.clip(np.nan_to_num(behaviour.visits), least, most)
    painted = chart.paint(finite, visits, cmap=blues, norm=LogNorm(least, most))
    add_scale(ax, painted, behaviour.visits_name, extend="min")
    if (unvisited := mdp.is_running & ~behaviour.visited & chart.placed).any():
        chart.fill(unvisited & (not chart.tiled), "#EEEEEE")
        ax.plot([], [], "s", mfc="white", mec="#999999", label="never visited")
    chart.fill(endless, PURPLE, "stays for ever")
    chart.add_ends()
    measured = dict.fromkeys(str(term.name) for term in behaviour.terms if term.name in mdp.sets)
    for members, colour in zip(measured, _SET_COLOURS, strict=False):
        chart.outline(mdp.sets[members] & mdp.is_running, colour, name(members, 20, mdp.sets))
    randomises = mask_of(choices.state[choices.randomises], len(mdp.states))
    _add_arrows(behaviour, chart, randomises, bool(choices.memory), behaviour.visits >= least)
    if np.count_nonzero(mdp.start) < 20 and mdp.start_given:
        chart.mark(mdp.start > 0, "s", "start", mfc="none", mec="black", mew=1.5)
    chart.mark(randomises, "o", "randomises", mfc="none", mec=ORANGE, mew=2.5)
    ax.set_title(behaviour.title, **AS_TEXT)
    legend_below(ax, 4)


def _add_arrows(behaviour: Behaviour, chart: Map, randomises: Mask, remembers: bool, is_usual: Mask) -> None:
    """An arrow for each action in use, along its heading. A large map gets one state per block."""
    mdp, block = behaviour.mdp, max(1, int(np.ceil(chart.side / _MOST_ARROWS)))
    chosen = behaviour.shares[_arrow_states(behaviour, chart, block)].tocoo()
    order = np.lexsort((-chosen.data, chosen.row))
    pairs, leads = chosen.col[order], np.diff(chosen.row[order], prepend=-1) > 0
    states = mdp.pair_state[pairs]
    kept = leads | randomises[states] | ((chosen.data[order] >= _NOTABLE) & is_usual[states])
    if remembers:  # it has no rule where it never is
        kept &= behaviour.visited[states]
    pairs, leads, states = pairs[kept], leads[kept], states[kept]
    step = _headings(mdp, pairs)
    length = np.hypot(*step.T)
    moving = length > SOLVE_ERROR * chart.spacing
    colours = np.where(is_usual[states], "#000000", "#999999" if block == 1 else "#CCCCCC")
    if remembers:
        _add_key(chart, "black", "commonest action")
    if (otherwise := ~leads & ~randomises[states]).any():
        colours[otherwise] = _OTHERWISE
        _add_key(chart, _OTHERWISE, "at other times")
    _add_marks(chart, pairs[~moving])
    if not moving.any():
        return
    # The arrows of a state fan out from its centre; a lone one lies across it.
    alone = (np.bincount(states)[states] == 1)[moving, None]
    reach = np.where(alone & (chart.side >= 10), 0.7, 0.48) * block * chart.spacing
    arrow = reach * step[moving] / length[moving, None]
    tail = chart.points[states[moving]] - arrow * alone / 2
    chart.ax.quiver(
        *tail.T[::-1],
        *arrow.T[::-1],
        color=colours[moving].tolist(),
        angles="xy",
        scale_units="xy",
        scale=1,
        units="xy",
        width=min(0.07 * block, 0.005 * max(chart.side, 6)) * chart.spacing,
        headwidth=4.5,
        headlength=4.5,
        headaxislength=4,
        zorder=3,
    )


def _add_marks(chart: Map, pairs: Ints) -> None:
    """For the actions that have no heading."""
    states = chart.mdp.pair_state[pairs]
    rows = chart.mdp.transitions[pairs].tocoo()
    in_place = (chart.points[rows.col] == chart.points[states[rows.row]]).all(axis=1)
    stays = np.bincount(rows.row, rows.data * in_place, len(pairs)) >= _MOSTLY
    leaves = _leaves(chart.mdp, pairs)
    kinds = (
        (stays, ".", "stays"),
        (leaves, "x", "leaves the map"),
        (~stays & ~leaves, "+", "moves in no one direction"),
    )
    for which, marker, label in kinds:
        if which.any():
            row, column = chart.points[states[which]].T
            size = min(chart.cell_size / 3, 8)
            chart.ax.plot(column, row, marker, color="black", ms=size, zorder=3, label=label)


def _leaves(mdp: Indexed, pairs: Ints) -> Mask:
    """Whether it mostly leads to states without coordinates."""
    assert mdp.coordinates is not None
    unplaced = np.asarray(~np.isfinite(mdp.coordinates).all(axis=1))
    return np.asarray(mdp.transitions[pairs] @ unplaced > _MOSTLY)


def _add_key(chart: Map, colour: str, label: str) -> None:
    chart.ax.plot([], [], marker=r"$\rightarrow$", ls="", ms=10, color=colour, label=label)


def _headings(mdp: Indexed, pairs: Ints) -> Floats:
    """Where each action aims: its usual step across the map if it has one, since walls bend the local one."""
    headings = _expected_steps(mdp, pairs)
    for code, usual in _usual_steps(mdp).items():
        headings[mdp.actions.codes[pairs] == code] = usual
    return headings


def _usual_steps(mdp: Indexed) -> dict[int, Floats]:
    """By action, for those that move and seldom go against their median step."""
    sample = sampled_pairs(mdp)
    steps = _expected_steps(mdp, sample)
    placed = np.isfinite(steps).all(axis=1)
    codes, steps, usual = mdp.actions.codes[sample[placed]], steps[placed], {}
    for code in np.unique(codes).tolist():
        median = np.median(own := steps[codes == code], axis=0)
        moves = np.hypot(*median) > SOLVE_ERROR * np.abs(steps).max()
        if moves and np.mean(own @ median < -SOLVE_ERROR * (median @ median)) < 0.1:
            usual[code] = median
    return usual


def _expected_steps(mdp: Indexed, pairs: Ints) -> Floats:
    assert mdp.coordinates is not None
    rows, placed = mdp.transitions[pairs], np.asarray(np.isfinite(mdp.coordinates).all(axis=1))
    arrival = rows @ np.where(placed[:, None], mdp.coordinates, 0)
    steps = arrival - (rows @ placed)[:, None] * mdp.coordinates[mdp.pair_state[pairs]]
    return np.asarray(steps * ~_leaves(mdp, pairs)[:, None])  # a slip on the way out is no heading


def _arrow_states(behaviour: Behaviour, chart: Map, block: int) -> Ints:
    states = np.flatnonzero(behaviour.mdp.is_running & chart.placed)
    if not chart.tiled and block == 1:
        return states
    place = (chart.points[states] - chart.corner) / (block * chart.spacing)
    cell = np.floor(place)
    # Near the middle of its block, so that arrows keep clear of each other.
    off_centre = np.round(np.abs(place - cell - (block - 1) / (2 * block)).sum(axis=1), 6)
    order = np.lexsort((-behaviour.visits[states], off_centre))
    _, first = np.unique((cell @ [_MOST_ARROWS + 2, 1])[order], return_index=True)
    return states[order[first]]
