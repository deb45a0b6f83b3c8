"""A place for each node, edge and label of a small graph, such that no edge crosses a node or a label.

Lengths are in points, and a box is (x, y, half its width, half its height).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from safedp_opt._model.types import Floats, Ints, Mask

_CANVAS = np.array([410.0, 285.0])
_SPREADS = (1, 1.12, 1.25, 1.4, 1.6, 1.85)  # the canvas grows, and so the letters shrink, until all fits
_MOST_COLUMNS = 6
_BENDS = np.array([0, *(sign * bend for bend in (0.1, 0.2, 0.3, 0.42, 0.56, 0.72, 0.9) for sign in (1, -1))])
_ALONG = np.linspace(0, 1, 161)[:, None]
_LABEL_PLACES = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18, 0.82, 0.11])
_CLEAR = 3.0
_SHORTEST = 22.0  # of an edge, which has a head and a label


class Drawing(NamedTuple):
    nodes: Floats
    curves: list[Floats]
    """For each edge, points from the border of one node to that of the other."""
    labels: Floats


def drawing(edges: Ints, depth: Floats, nodes: Floats, labels: Floats) -> Drawing | None:
    """`edges` has a row (tail, head) each; `nodes` and `labels` their half sizes. None if nothing fits."""
    for spread in _SPREADS:
        for places in _arrangements(edges, depth):
            room = spread * _CANVAS / 2 - nodes.max(axis=0)
            boxes = np.column_stack([places * room, nodes])
            crowded = _overlap(boxes[:, None], boxes, 2 * _CLEAR).sum() > len(boxes)
            if crowded or (curves := _routes(edges, boxes)) is None:
                continue
            if (beside := _label_boxes(curves, labels, boxes)) is not None:
                return Drawing(boxes, curves, beside)
    return None


def _arrangements(edges: Ints, depth: Floats) -> Iterator[Floats]:
    """Within ±1: columns by depth, straight or as a zigzag; and a ring."""
    column = np.unique(depth, return_inverse=True)[1]
    last, counts = int(column.max()), np.bincount(column)
    if last < _MOST_COLUMNS:
        height = np.zeros(len(depth))
        for k, count in enumerate(counts.tolist()):  # each node lies level with those that lead to it
            members, (tail, head) = np.flatnonzero(column == k), edges[column[edges[:, 0]] < k].T
            pull = np.bincount(head, height[tail], len(depth)) / np.bincount(head, None, len(depth)).clip(1)
            order = members[np.argsort(-pull[members], kind="stable")]
            height[order] = np.linspace(1, -1, count) * (1 - 0.8 / count) * (count > 1)
        across = 2 * column / last - 1 if last else 0.0 * column
        alone = (counts[column] == 1) & (last > 1)
        skips = (np.abs(np.diff(column[edges])) > 1).any()
        yield np.column_stack([across, height + 0.55 * alone * (-1.0) ** column * skips])
    angle = 2 * np.pi * np.argsort(np.argsort(depth, kind="stable")) / len(depth)
    yield np.column_stack([-np.cos(angle), np.sin(angle)])


def _inside(points: Floats, boxes: Floats, margin: float) -> Mask:
    return np.asarray((np.abs(points - boxes[..., :2]) <= boxes[..., 2:] + margin).all(axis=-1))


def _overlap(these: Floats, those: Floats, margin: float) -> Mask:
    apart = np.abs(these[..., :2] - those[..., :2]) - these[..., 2:] - those[..., 2:]
    return np.asarray((apart <= margin).all(axis=-1))


def _routes(edges: Ints, boxes: Floats) -> list[Floats] | None:
    """Short edges go first. Each takes the least bend that passes all nodes and keeps off the other edges."""
    curves: dict[int, Floats] = {}
    taken = np.zeros((0, 2))
    for k in np.argsort(np.hypot(*(boxes[edges[:, 0], :2] - boxes[edges[:, 1], :2]).T)).tolist():
        tail, head = boxes[edges[k], :2]
        controls = (tail + head) / 2 + _BENDS[:, None, None] * (head - tail)[::-1] * [1, -1]
        options = (1 - _ALONG) ** 2 * tail + 2 * _ALONG * (1 - _ALONG) * controls + _ALONG**2 * head
        is_free = ~_inside(options[:, :, None], np.delete(boxes, edges[k], axis=0), 2 * _CLEAR).any(
            axis=(1, 2)
        )
        both_ways = (edges == edges[k, ::-1]).all(axis=1).any()
        least = np.inf
        for bend, option in zip(_BENDS[is_free].tolist(), options[is_free], strict=True):
            if (fault := abs(bend - 0.2 * both_ways)) >= least:
                continue
            curve = option[~_inside(option[:, None], boxes[edges[k]], _CLEAR / 2).any(axis=1)]
            if len(curve) < 2 or np.hypot(*(curve[-1] - curve[0])) < _SHORTEST:
                continue
            near = (np.abs(curve[::4, None] - taken).max(axis=2) < 2 * _CLEAR).any(axis=1)
            if (fault := fault + 2 * near.mean() + 0.3 * near[-1]) < least:
                least, curves[k] = fault, curve
        if k not in curves:
            return None
        taken = np.vstack([taken, curves[k][::-3]])
    return [curves[k] for k in range(len(edges))]


def _label_boxes(curves: list[Floats], sizes: Floats, nodes: Floats) -> Floats | None:
    """Each lies beside its own edge, and further from the others. Short edges go first."""
    boxes, taken = np.zeros((len(curves), 4)), nodes
    for k in np.argsort([np.hypot(*(curve[-1] - curve[0])) for curve in curves]).tolist():
        curve, others = curves[k], np.vstack([np.zeros((0, 2)), *curves[:k], *curves[k + 1 :]])
        at = (_LABEL_PLACES * (len(curve) - 1)).astype(int).repeat(2)
        normal = (curve[at + 1] - curve[at])[:, ::-1] * [-1, 1] * np.resize([1, -1], len(at))[:, None]
        normal /= np.hypot(*normal.T)[:, None]
        middles = curve[at] + normal * (np.abs(normal) @ sizes[k] + _CLEAR)[:, None]
        options = np.column_stack([middles, np.tile(sizes[k], (len(at), 1))])
        fits = ~(
            _overlap(options[:, None], taken, _CLEAR).any(axis=1)
            | _inside(curve, options[:, None], _CLEAR / 3).any(axis=1)
            | _inside(others, options[:, None], 1.5 * _CLEAR).any(axis=1)
        )
        if not fits.any():
            return None
        is_plain = fits & ~_inside(others, options[:, None], 4 * _CLEAR).any(axis=1)
        boxes[k] = options[np.argmax(is_plain if is_plain.any() else fits)]
        taken = np.vstack([taken, boxes[k]])
    return boxes
