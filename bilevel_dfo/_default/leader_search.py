"""The upper search of the default method: models of fu and of the follower, kept apart and composed."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from .._bilevel.feasibility import joint_field
from .._core.engine import Sample, Search, Step
from .._core.linalg import TINY, Array, largest, norm, null_space
from .._core.merit import Merit, Model
from .._core.secant import secant_update
from .._core.stencil import Terrain, survey
from .reduced import Point, RememberingReduced
from .response_region import ResponseRegion
from .sensitivity import Conditions, Sensitivity

T = lambda k, d: float(os.environ.get(k, d))


@dataclass(frozen=True)
class _Tangent:
    """The first-order picture at an iterate, on the follower's current active set."""

    z: Array
    slopes: Array  # of the upper values
    conditions: Conditions
    free: Array  # the directions in y that the active rows leave open

    def adjoint(self, g: Array) -> Array:
        """The solution of (lower Hessian) adjoint = -(gradient in y), within `free`."""
        nl = len(self.free)
        h = self.free.T @ self.conditions.k[:, -nl:] @ self.free
        return -self.free @ np.linalg.lstsq(h, g[-nl:] @ self.free, rcond=1e-9)[0]

    def bend_since(self, old: _Tangent, g: Array) -> Array:
        """What the bend of the response adds to the change in the leader's gradient `g` since `old`."""
        now, then, nl = self.conditions, old.conditions, len(self.free)
        active = then.mu > 0
        if now.rows.shape != then.rows.shape or now.equal.shape != then.equal.shape or (active != (now.mu > 0)).any():
            return np.zeros(len(g))
        adjoint = old.adjoint(g)
        rows_then, rows_now = (np.concatenate([c.rows[active], c.equal]) for c in (then, now))
        forces = np.linalg.lstsq(rows_then[:, -nl:].T, -(g + adjoint @ then.k)[-nl:], rcond=1e-9)[0]
        return (self.free @ (adjoint @ self.free)) @ now.k - adjoint @ then.k + forces @ (rows_now - rows_then)


class LeaderSearch(Search[Point]):
    """An iteration costs a few stencils in [x, y], rather than a lower solve for each upper variable."""

    def __init__(self, reduced: RememberingReduced, start: Point, final_radius: float) -> None:
        self._reduced, self._problem, self.best, self._final = reduced, reduced.problem, start, final_radius
        self.merit = Merit()
        self._multipliers = np.zeros(len(start.values) - 1)
        self._rejections = 0
        self._wear = 0
        self._survey(None)
        self._h = self.terrain.curvature[0].copy()
        self._sensitivity = Sensitivity(reduced.follower, start.response)
        self._sensitivity.measure()
        self._tangent = self._linearise()
        self._has_moved = False

    def _survey(self, terrain: Terrain | None) -> None:
        z = self.best.response.z
        field = joint_field(self._problem, self._problem.upper, self._reduced.noise, z)
        self._stencil = survey(field, Sample(z, self.best.values), terrain)
        self._is_central = False
        if terrain is None:
            self._stencil, self.terrain = self._stencil.refitted(np.zeros((len(self.best.values), len(z), len(z))))
            self._is_central = True
        else:
            self.terrain = Terrain(self._stencil.slopes(terrain.curvature), terrain.curvature)

    def _centralise(self) -> None:
        curvature = self._stencil.with_diagonal(self.terrain.curvature)
        self.terrain, self._is_central = Terrain(self._stencil.slopes(curvature), curvature), True

    def _linearise(self) -> _Tangent:
        self._sensitivity.remember()
        conditions, nu = self._sensitivity.conditions(), self._problem.nu
        free = null_space(np.concatenate([conditions.equal, conditions.rows[conditions.mu > 0]])[:, nu:])
        return _Tangent(self._stencil.centre.x, self.terrain.slopes, conditions, free)

    def _gradient(self, tangent: _Tangent) -> Array:
        return np.append(1.0, self._multipliers) @ tangent.slopes

    def _follow(self) -> None:
        """Bring the models to a new iterate."""
        old = self._tangent
        self._survey(self.terrain)
        self._sensitivity = sensitivity = Sensitivity(self._reduced.follower, self.best.response, self._sensitivity)
        self._wear += 1
        if sensitivity.cost_of_measuring <= max(T("MC", 1.5), T("WEAR", 0) * self._wear):
            sensitivity.measure()
            self._wear = 0
        else:
            rough = self._linearise()
            if sensitivity.probe(rough.adjoint(self._gradient(rough))) > T("PE", 0.5):
                sensitivity.measure()
                self._wear = 0
        self._tangent = new = self._linearise()
        move = new.z - old.z
        if norm(move) > self._stencil.width:
            change = self._gradient(new) - self._gradient(old) + new.bend_since(old, self._gradient(old))
            self._update(move, change - self._h @ move)
        self._has_moved = False

    def _update(self, s, r):
        mode = T("UP", 0)
        if mode == 1 and abs(r @ s) > T("SR", 0.01) * norm(r) * norm(s):
            self._h = self._h + np.outer(r, r) / (r @ s)
        else:
            self._h = secant_update(self._h, s, r)

    def propose(self, radius: float) -> Step | None:
        if self._has_moved:
            self._follow()
        step = self._step(radius)
        if not self._is_central and step.length < 2 * self._stencil.width:
            self._centralise()
            self._tangent = self._linearise()
            step = self._step(radius)
        # An incumbent that looks better than it is would defeat every step (Ehrhardt and Roberts, 2021).
        if self._error_in_merit(self.best.response.error) > 0.2 * step.decrease:
            sharper = self._reduced.sharpen(self.best, self._accuracy_for(step))
            if not sharper.failed:
                shift, self.best = norm(sharper.response.y - self.best.response.y), sharper
                if shift > max(step.length, 10 * self._stencil.width):
                    self._follow()
                step = self._step(radius)
        self._multipliers = step.multipliers
        if step.length <= self._final and self.merit.excess(self.best.values[1:]) <= 1e-12:
            return None
        is_within_bias = self._rejections > 0 and step.decrease < self._bias() * step.length
        return None if is_within_bias or not step.decrease > 0.5 * self.noise() else step

    def _step(self, radius: float) -> Step:
        slopes = self.terrain.slopes
        self._model = Model(slopes[0], self._h, self.best.values[1:], slopes[1:])
        self._subproblem = ResponseRegion(self._tangent.conditions, self._problem.leader, self.best.x, radius)
        self.merit.margin = self._reduced.noise.margin()
        return self.merit.step(self._model, self._subproblem)

    def _error_in_merit(self, error: float) -> float:
        """What an error in the follower's answer does to the leader's merit."""
        nu = self._problem.nu
        slopes = self.terrain.slopes[:, nu:] @ self._tangent.free
        return self.merit.noise(np.linalg.norm(slopes, axis=1)) * error + largest(self._h[nu:, nu:]) * error**2

    def _accuracy_for(self, step: Step) -> float:
        loosest = T("LO", 0.02) * min(step.length, 1.0)
        share = T("AC", 0.05) * max(step.decrease, 0) / max(self._error_in_merit(loosest), TINY)
        return max(loosest * min(share, 1.0), 1e-12)

    def noise(self) -> float:
        """The least change in merit that means anything."""
        return self.merit.noise(self._stencil.errors) + self._error_in_merit(self._sensitivity.resolution())

    def _bias(self) -> float:
        """The error in the leader's gradient that one-sided second differences leave."""
        return self._sensitivity.stencil.width * largest(self.terrain.slopes[0])

    def attempt(self, step: Step) -> tuple[Point, float]:
        accuracy, nu = self._accuracy_for(step), self._problem.nu

        def visit(move: Array) -> Point:
            z = self.best.response.z + move
            return self._reduced.move(self.best, z[:nu], accuracy, z[nu:])

        out = self.merit.attempt(self._model, self._subproblem, self.best, step, visit, self.noise())
        if T("DBG", 0):
            print(f"F {self.best.f:.8g} cv {self.best.violation:.1e} len {step.length:.1e} rad {self._subproblem.radius:.1e} pred {step.decrease:.1e} ratio {out[1]:.2f} acc {accuracy:.0e} err {out[0].response.error:.0e} noise {self.noise():.0e} meas {self._sensitivity.is_measured} nu {self._problem.upper.count} nl {self._problem.lower.count}", out[0].response.verdict.name, out[0].response.z.round(4) if T("DBG",0)>1 else "")
        return out

    def learn(self, step: Step, trial: Point, accepted: bool, radius: float) -> None:
        if accepted:
            self.best, self._has_moved, self._rejections = trial, True, 0
            return
        self._rejections += 1
        if self._rejections == 2 and not self._sensitivity.is_measured:
            self._sensitivity.measure()
            self._tangent = self._linearise()

    def repair(self, radius: float) -> float | None:
        return None
