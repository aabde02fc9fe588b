"""Steps under nonlinear constraints, and the penalty function that judges them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._engine import ETA2, S, Sample, Step
from .._linalg import PARALLEL, ROUNDOFF, TINY, Array, bordered, largest, norm, padded, row_norms
from .ball import solve_ball
from .pieces import Pieces
from .polytope import Polytope
from .qp import Minimum, solve_qp

ASTRAY = 100.0  # no gain in the objective pays for a weighted violation above this
CORRECTED = 0.2  # of a step's decrease: what bends must have cost it, for a second-order correction to be worth a call
ELASTIC = 1e5  # times the objective's slope: the price of violation in a step, so that it is reduced first
STEEPER = 1e6  # a constraint that gets so much steeper was weighed where it was flat, by its rounding
FLATTEST = 1e-8  # the least weighted slope by which a violation is turned into a distance: the error of a difference
MET = 1e-13  # a weighted violation that is the rounding of the subproblem's solution
ABOVE_FORCE = 1.5  # times the multipliers: the penalty, which is exact only above them
REWEIGHED = 0.2  # the relative change in the Hessian, through new multipliers, that has the step solved again

# A step that is led along bent constraints:
BENT_SHARES, PROJECTIONS = (1.0, 0.5, 0.25), 6  # of the straight step, in turn; and Newton steps back onto them
ON_BEND = 1e-4  # per unit: a bend that is left by so little does not spoil the ratio
KEPT_GAIN, DETOUR = 0.1, 1.5  # it must keep this share of the decrease, and be no more than so many times as long


@dataclass(frozen=True)
class Model:
    """A quadratic objective g.d + d.h.d / 2, plus `pieces`, with linearised constraints c + a d <= 0."""

    g: Array
    h: Array
    c: Array
    a: Array
    pieces: Pieces | None = None
    cuts: Pieces | None = None  # further pieces of kinked constraints, with the constraint's index for a group

    def change(self, d: Array) -> float:
        return float(d @ (self.g + 0.5 * self.h @ d)) + (self.pieces.change(d) if self.pieces else 0.0)

    def change_within(self, distance: float) -> float:
        return distance * (self.steepness + distance * largest(self.h))

    @property
    def steepness(self) -> float:
        """The size of the objective's gradients."""
        return largest(self.g) + (largest(self.pieces.gradients) if self.pieces else 0.0)

    def steepness_along(self, d: Array, value: float) -> float:
        """The same in the variables that `d` moves. Others count only as far as they could change the whole `value`."""
        rows = np.vstack([self.g, self.pieces.slopes(len(d))]) if self.pieces else self.g[None]
        moved = largest(np.abs(rows) @ np.abs(d)) / max(largest(d), TINY)
        return min(max(moved, abs(value)), self.steepness)


class Subproblem(Protocol):
    """The moves that a step may make."""

    radius: float

    def minimize(self, g: Array, h: Array, a: Array, b: Array, extra: Array, pieces: Pieces | None = None) -> Minimum:
        """Minimise a quadratic in (move, extra variables) with a . <= b, from (0, `extra`), as `solve_qp` does."""

    def length(self, move: Array) -> float: ...


@dataclass
class TrustRegion:
    """Moves from `z` within `region` and `radius`: a ball if `rounded` and nothing is in the way, else a box.

    Only the first `n` variables are modelled; the others show that a move stays in the shadow of `region`.
    """

    region: Polytope
    z: Array
    radius: float
    n: int
    rounded: bool = True

    def minimize(self, g: Array, h: Array, a: Array, b: Array, extra: Array, pieces: Pieces | None = None) -> Minimum:
        n, hidden = self.n, len(self.z) - self.n
        rows, sides = self.region.inequalities
        slack = sides - rows @ self.z
        if self.rounded and not (len(b) or hidden or pieces):
            hull = self.region.hull
            move = hull @ solve_ball(g @ hull, hull.T @ h @ hull, self.radius)
            if (rows @ move <= np.maximum(slack, 0)).all():
                return Minimum(move, np.empty(0))
        self.rounded = False
        near = (slack <= self.radius * np.abs(rows).sum(axis=1)) | rows[:, n:].any(axis=1)
        k, eye = len(extra), np.eye(n, len(self.z))
        order = np.r_[:n, n + hidden : n + hidden + k, n : n + hidden]  # (move, extra, hidden)
        own = padded(np.concatenate([rows[near], eye, -eye]), after=k)[:, order]
        found, multipliers, is_found = solve_qp(
            padded(g, after=hidden),
            bordered(h, hidden),
            np.concatenate([padded(a, after=hidden), own]),
            np.concatenate([b, slack[near], np.full(2 * n, self.radius)]),
            padded(self.region.equalities[0], after=k)[:, order],
            padded(extra, n, hidden) if k else None,
            pieces,
        )
        return Minimum(found[: n + k], np.delete(multipliers, np.s_[len(b) : len(b) + len(own)]), is_found)

    def length(self, move: Array) -> float:
        return norm(move) if self.rounded else largest(move)


def lowest_within(region: Polytope, z: Array, g: Array, h: Array, radius: float) -> Array:
    """The move that minimises a plain quadratic."""
    return TrustRegion(region, z, radius, len(z)).minimize(g, h, np.empty((0, len(z))), np.empty(0), np.empty(0))[0]


class Merit:
    """f + penalty * (the worst weighted violation). The weights make constraints in any units comparable."""

    def __init__(self) -> None:
        self.penalty = 0.0
        self.weights: Array | None = None
        self.margin: Array | float = 0.0  # kept from noisy constraints, so that they hold as evaluated

    def __call__(self, values: Array) -> float:
        return float(values[0] + self.penalty * self.excess(values[1:])) if len(values) > 1 else float(values[0])

    def excess(self, c: Array) -> float:
        return float(((c + self.margin) * (1.0 if self.weights is None else self.weights)).max(initial=0.0))

    def lowest(self, points: list[S], allowed: float) -> S:
        """The first of `points`, or a better one that is no less feasible, or breaks the constraints by `allowed`."""
        most = max(points[0].violation, allowed)  # where no constraint binds, there is no penalty
        return min((p for p in points if not p.failed and p.violation <= most), key=lambda p: self(p.values))

    def noise(self, errors: Array) -> float:
        """The error of the merit, from those of the values."""
        weighted = 0.0 if self.weights is None else largest(errors[1:] * self.weights)
        return float(errors[0]) + self.penalty * weighted

    def cost_of_margin(self) -> float:
        return self.penalty * self.excess(np.zeros(0 if self.weights is None else len(self.weights)))

    def allowance(self, amount: float, count: int) -> Array:
        """The change in each of `count` values that changes the merit by `amount`."""
        prices = self.penalty * (np.ones(count - 1) if self.weights is None else self.weights)
        return amount / np.append(1.0, np.maximum(prices, TINY))

    def violation_after(self, model: Model, move: Array) -> float:
        c = model.c + model.a @ move
        if model.cuts:
            np.maximum.at(c, model.cuts.groups, model.cuts.values + model.cuts.rises(move))
        return self.excess(c)

    def step(self, model: Model, subproblem: Subproblem) -> Step:
        """Reduce the linearised violation as far as possible, then the objective; keep the penalty high enough."""
        move, multipliers, is_found = self.solve(model, subproblem)
        left = self.violation_after(model, move)
        m, cuts = len(model.c), model.cuts.groups if model.cuts else np.empty(0, int)
        multipliers, cut_forces, shares = np.split(multipliers, [m, m + len(cuts)])
        multipliers = multipliers + np.bincount(cuts, cut_forces, m)
        change, gained = model.change(move), self.excess(model.c) - left
        consistent = left <= PARALLEL * gained + MET
        if len(model.c):
            assert self.weights is not None
            force = float(np.sum(multipliers / self.weights))
            needed = 2 * change / gained if gained > ROUNDOFF else 0.0
            needed = max(needed, ABOVE_FORCE * force if consistent else _steepness(model, subproblem))
            self.penalty = max(needed, (self.penalty + needed) / 2)
            if not consistent:  # these multipliers only mirror the artificial price of violation
                share = min(1.0, self.penalty / max(force, TINY))
                multipliers, cut_forces = share * multipliers, share * cut_forces
        length, decrease = subproblem.length(move), self.penalty * gained - change
        return Step(move, length, decrease, multipliers, consistent, False, shares, cut_forces, is_found)

    def bent(self, step: Step, model: Model, hessians: Array, subproblem: TrustRegion) -> Step:
        """`step`, led along the constraints as their Hessians `hessians[1:]` say that they bend."""
        region, z = subproblem.region, subproblem.z
        start, binding = self(np.append(0.0, model.c)), step.multipliers > 0
        for share in BENT_SHARES if step.consistent and hessians[1:].any() else ():
            move = share * step.move
            for _ in range(PROJECTIONS):
                gradients = np.concatenate([model.g[None], model.a]) + hessians @ move
                values = np.append(0.0, model.c) + (gradients - 0.5 * hessians @ move) @ move
                off = self.margin + values[1:]
                is_off = (off > 0) | (binding & (share == 1))
                distances = off[is_off] / np.maximum(row_norms(gradients[1:][is_off]), TINY)
                if largest(distances) <= ON_BEND * step.length**2:
                    break
                sides = gradients[1:] @ (z + move) - off
                rows, is_held = gradients[1:], is_off & binding
                tight = Polytope(region.lb, region.ub, rows, sides, rows[is_held], sides[is_held])
                if (back := (region & tight).project(z + move)) is None:
                    return step
                move = back - z
            decrease = start - self(values)
            if decrease > KEPT_GAIN * share * step.decrease and subproblem.length(move) < DETOUR * step.length:
                return replace(step, move=move, decrease=decrease, is_cut=share < 1)
        return step

    def ratio(self, best: Sample, trial: Sample, step: Step, noise: float = 0.0) -> float:
        """Actual over predicted decrease; near 1 where both drown in `noise`."""
        if trial.failed or self.excess(trial.values[1:]) > max(ASTRAY, self.excess(best.values[1:])):
            return -np.inf
        return (self(best.values) - self(trial.values) + 2 * noise) / max(step.decrease + 2 * noise, TINY)

    def attempt(
        self,
        model: Model,
        subproblem: Subproblem,
        best: S,
        step: Step,
        visit: Callable[[Array], S],
        noise: float,
        pieces_at: Callable[[S], Array] | None = None,
    ) -> tuple[S, float]:
        """Try `step`; if the bend of constraints or kinks spoils it, try a second-order correction too.

        `pieces_at` gives the values of the model's pieces at a trial point.
        """
        trial = visit(step.move)
        ratio = self.ratio(best, trial, step, noise)
        if ratio < ETA2 and not trial.failed and step.consistent:
            spoiled = self.penalty * self.excess(trial.values[1:])
            bent = replace(model, c=trial.values[1:] - model.a @ step.move)
            if model.pieces and pieces_at:
                there = replace(model.pieces, values=pieces_at(trial))
                spoiled += float(step.shares @ there.gaps)
                bent = replace(bent, pieces=there.moved(-step.move))
            if spoiled > CORRECTED * step.decrease:
                second = visit(self.solve(bent, subproblem)[0])
                if (better := self.ratio(best, second, step, noise)) > ratio:
                    return second, better
        return trial, ratio

    def solve(self, model: Model, subproblem: Subproblem) -> Minimum:
        """The move, with the multipliers of the constraints, the cuts and the pieces."""
        if self.weights is None and len(model.c):
            size = np.maximum(row_norms(model.a), np.abs(model.c))
            self.weights = 1 / np.where(size > 0, size, 1.0)
        elif self.weights is not None:
            slopes = row_norms(model.a) * self.weights
            self.weights = self.weights / np.where(slopes > STEEPER, slopes, 1.0)
        n, a, c, owners = len(model.g), model.a, model.c, np.arange(len(model.c))
        if model.cuts:
            a, c = np.concatenate([a, model.cuts.gradients]), np.append(c, model.cuts.values)
            owners = np.append(owners, model.cuts.groups)
        c, multipliers = c + np.broadcast_to(self.margin, len(model.c))[owners], np.zeros(len(c))
        near = c + subproblem.radius * np.abs(a).sum(axis=1) > 0
        if self.weights is None or not near.any():
            move, shares, is_found = subproblem.minimize(model.g, model.h, a[:0], c[:0], np.empty(0), model.pieces)
            return Minimum(move, np.append(multipliers, shares), is_found)
        weights = self.weights[owners[near]]
        a, c = a[near] * weights[:, None], c[near] * weights
        unit = max(float(row_norms(a)[np.argmax(c)]), FLATTEST)  # the elastic variable is a distance
        rows = np.column_stack([padded(a.T, after=1).T, np.full(len(c) + 1, -unit)])
        price = ELASTIC * _steepness(model, subproblem)
        start = np.array([max(c.max(), 0) / unit])
        found, forces, is_found = subproblem.minimize(
            np.append(model.g, price), bordered(model.h, 1), rows, np.append(-c, 0), start, model.pieces
        )
        multipliers[near] = forces[: len(c)] * weights
        return Minimum(found[:n], np.append(multipliers, forces[len(rows) :]), is_found)


def is_reweighed(used: Array, new: Array) -> bool:
    """Whether the Hessian of the Lagrangian, with a step's own multipliers, is far from the one that was `used`."""
    return largest(new - used) > REWEIGHED * largest(used)


def _steepness(model: Model, subproblem: Subproblem) -> float:
    return model.steepness + largest(model.h) * min(subproblem.radius, 1.0) or 1.0
