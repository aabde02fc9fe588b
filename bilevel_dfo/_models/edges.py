"""Flat edges between the points that can be used and those that cannot, known only from points on both sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg import TINY, Array, norm, row_norms
from .._subproblem.polytope import Polytope

TILT = 4.0  # the steepest slope of an edge against its estimate, as where two meet
NEWTON_STEPS, CENTRAL = 50, 1e-2  # towards an analytic centre; a smaller decrement is well inside the quadratic region
TO_BOUNDARY = 0.7  # of the way to the nearest side: the longest of those steps
CLEARANCES = 0.5, 0.05, 0.0  # of the reach: a bracket keeps as far from the edges that cross it as there is room for
FARTHEST = 4.0  # times the reach: an edge that is only met farther off has no bearing on the step


@dataclass(frozen=True)
class Edge:
    """normal.d <= side, for offsets d from a usable point."""

    normal: Array
    side: float

    @classmethod
    def between(cls, inside: Array, outside: Array, is_central: bool = True) -> Edge | None:
        """The middle one of the planes that separate, by angle: a point on it halves the doubt at any distance."""
        points, gap = np.concatenate([inside, outside]), row_norms(outside).min()
        signs = np.repeat([1.0, -1.0], [len(inside), len(outside)])[:, None]
        rows = signs * np.column_stack([points, np.full(len(points), -gap)])
        rows /= np.maximum(row_norms(rows), TINY)[:, None]
        plane = Polytope.everywhere(rows.shape[1]).cut(rows, -np.ones(len(rows))).project(np.zeros(rows.shape[1]))
        if plane is None or not plane[:-1].any():
            return None
        plane = _analytic_centre(rows, plane) if is_central else plane
        size = norm(plane[:-1])
        return cls(plane[:-1] / size, plane[-1] * gap / size)


def _analytic_centre(rows: Array, u: Array) -> Array:
    """Of the directions with rows u < 0, from one of them, by damped Newton steps."""
    u = u / norm(u) * np.sqrt(len(rows))
    for _ in range(NEWTON_STEPS):
        scaled = rows / -(rows @ u)[:, None]
        slope = scaled.sum(axis=0) + u
        system, sides = np.concatenate([scaled, np.eye(len(u))]), np.append(np.ones(len(rows)), u)
        step = np.linalg.lstsq(system, -sides, rcond=None)[0]
        u = u + step * min(1.0, TO_BOUNDARY / max((scaled @ step).max(), TINY))
        if -slope @ step < CENTRAL:
            break
    return u


def find_edges(inside: Array, outside: Array) -> list[Edge]:
    """Few edges that cut off `outside`. `inside` holds 0. Lone or scattered points make none."""
    if len(outside) < 2:
        return []
    if edge := Edge.between(inside, outside):
        return [edge]
    if box := _along_axes(inside, outside):
        return box
    edges, left = [], outside[np.argsort(row_norms(outside))]
    while len(left):  # the nearest point that is left, and as many others as one edge can take with it
        if not (edge := Edge.between(inside, group := left[:1], False)):
            return []
        for point in left[1:]:
            joined = np.vstack([group, point])
            if point @ edge.normal > edge.side:
                group = joined
            elif wider := Edge.between(inside, joined, False):
                group, edge = joined, wider
        edges.append(edge := Edge.between(inside, group) or edge)
        left = left[1:][left[1:] @ edge.normal <= edge.side]
    return edges


def _along_axes(inside: Array, outside: Array) -> list[Edge]:
    """Edges in one variable each, such as a bid that passes a rival's, if those fit. Few points place them."""
    normals = np.concatenate([np.eye(inside.shape[1]), -np.eye(inside.shape[1])])
    tops = (inside @ normals.T).max(axis=0)
    heights = outside @ normals.T - tops
    if not (heights > 0).any(axis=1).all():
        return []
    # A point counts against the face that it is farthest beyond, unless the others have cut it off already.
    sides = np.full(len(normals), np.inf)
    for point in heights[np.argsort(heights.max(axis=1))]:
        if not (point >= sides).any():
            sides[point.argmax()] = point.max()
    return [Edge(normal, top + side / 2) for normal, top, side in zip(normals, tops, sides) if side < np.inf]


def within(edges: list[Edge], x: Array) -> Polytope:
    """The inside of `edges` that were found round `x`."""
    normals = np.array([edge.normal for edge in edges]).reshape(-1, len(x))
    return Polytope.everywhere(len(x)).cut(normals, normals @ x + [edge.side for edge in edges])


def bracketing_points(
    edges: list[Edge], inside: Array, outside: Array, room: Polytope, reach: float, accuracy: float
) -> list[Array]:
    """Offsets within `room` that halve the doubt about `edges`, wherever it is above `accuracy`.

    Each edge is bracketed next to 0, and at `reach` along it in every direction. That is evidence for a convex inside:
    nothing of it lies behind a point that is outside.
    """
    points, origin = [], np.zeros(inside.shape[1])
    for edge in edges:
        normal = edge.normal
        level = Polytope(room.lb, room.ub, room.a[:0], room.b[:0], normal[None], np.array([edge.side]))
        for clear in reach * np.array(CLEARANCES):
            others = [Edge(e.normal, e.side - clear * norm(e.normal - normal)) for e in edges if e is not edge]
            face = room & level & within(others, origin)
            if (foot := face.project(origin)) is not None and norm(foot) <= FARTHEST * reach:
                break
        along = reach * np.delete(np.eye(len(normal)), np.abs(normal).argmax(), axis=0)
        for wish in (origin, *along, *-along):
            if (foot := face.project(wish)) is None or norm(foot) > (FARTHEST + 1) * reach:
                continue
            low, high = -_clearance(foot - inside, normal, reach), _clearance(outside - foot, normal, reach)
            if max(high, -low) > accuracy:
                points.append(room.project(foot + (min(low, 0) + max(high, 0)) / 2 * normal))
        if not ((outside @ normal > reach / 2) & (row_norms(outside) <= 2 * reach)).any():
            points.append(room.project(reach * normal))  # what is outside must be more than a few failed points
    return [point for point in points if point is not None]


def _clearance(offsets: Array, normal: Array, most: float) -> float:
    """How far along `normal` one must go to be past one of `offsets`, however the edge is tilted."""
    heights = offsets @ normal
    return float((heights + TILT * row_norms(offsets - np.outer(heights, normal))).min(initial=most))
