"""Random problems in stiff, curved and kinked valleys, whose only local solution is known by construction."""

import numpy as np
from common import printed
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from bilevel_dfo import Status, Terms, minimize_bilevel, trust_region_dfo

SHAPES = ("bowl", "stiff", "bent", "cosh", "kinked", "largest", "declared")


def shape(kind, n, rng):
    """A function of n variables whose only stationary point is its minimum, 0 at 0."""
    turn, weights = np.linalg.qr(rng.normal(size=(n, n)))[0], np.geomspace(1, 10 ** rng.uniform(2, 6), n)
    steep, planes = 10 ** rng.uniform(1, 3.5), np.vstack([np.eye(n), -np.ones(n)])
    form = {
        "bowl": lambda r: r @ r,
        "stiff": lambda r: weights @ r**2,
        "bent": lambda r: r[0] ** 2 + steep * np.sum((r[1:] - np.sin(r[0]) ** 2) ** 2),
        "cosh": lambda r: np.sum(np.logaddexp(3 * r, -3 * r) - np.log(2)) + 0.1 * r @ r,
        "kinked": lambda r: r @ r + np.abs(r[: max(1, n // 2)]).sum(),
        "largest": lambda r: 0.3 * r @ r + (planes @ r).max(),
        "declared": lambda r: Terms(squares=r, absolute=r[:1], positive=r[1:]),
    }[kind]
    return lambda r: form(turn @ r)


def check_claim(seed):
    """Solve one problem and return the name of its status. A false claim raises."""
    rng = np.random.default_rng([seed, 1])
    nu = int(rng.integers(1, 4))
    nl, kinds = nu + int(rng.integers(3)), rng.choice(SHAPES, 2)
    leader, follower = shape(kinds[0], nu, rng), shape(kinds[1] if rng.random() < 0.6 else "bowl", nl, rng)
    goal, mix = rng.normal(size=nu), rng.normal(size=(nl - nu, nu))
    unit = 10 ** (rng.uniform(-3, 3, nu + nl) * (rng.random() < 0.3))
    origin = unit * 10 ** rng.uniform(3, 8, nu + nl) * (rng.random() < 0.2)
    start = origin + unit * np.append(
        goal + rng.uniform(0.4, 1.5, nu) * rng.choice([-1, 1], nu), rng.uniform(0.5, 1, nl)
    )

    def plain(x, y):
        return np.split((np.append(x, y) - origin) / unit, [nu])

    def response(u):
        return np.append(u + 0.3 * np.sin(u - goal), np.tanh(mix @ u))

    def fu(x, y):
        return leader(plain(x, y)[1][:nu] - goal)

    def fl(x, y):
        return follower(plain(x, y)[1] - response(plain(x, y)[0]))

    has_digits = rng.random() < 0.2 and "declared" not in kinds
    wrap, keywords = printed if has_digits else lambda f: f, _harmless_limits(rng, origin, unit, goal, plain)
    if rng.random() < 0.15:
        result = trust_region_dfo(wrap(lambda x: leader((x - origin[:nu]) / unit[:nu] - goal)), start[:nu])
        assert not result.success or result.fun < 1e-3, f"{kinds[0]} stopped at {result.fun}"
    else:
        result = minimize_bilevel(wrap(fu), wrap(fl), start[:nu], start[nu:], **keywords)
        true = float(leader(response(plain(result.x, result.xl)[0])[:nu] - goal))
        assert not result.success or (true < 1e-2 and result.fun_l < 1e-3), f"{kinds}: {true}, {result.fun_l}"
    assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED, Status.UNBOUNDED_L), f"{kinds}: {result.message}"
    return result.status.name


def _harmless_limits(rng, origin, unit, goal, plain):
    """Convex limits on x that hold at the solution, with some room."""
    nu, keywords = len(goal), {}
    if rng.random() < 0.3:
        keywords["bounds"] = Bounds(*(origin[:nu] + unit[:nu] * (goal + side) for side in (-3, 3)))
    if rng.random() < 0.2:
        row = rng.normal(size=nu) / unit[:nu]
        keywords["constraints"] = LinearConstraint(
            row, ub=row @ (origin[:nu] + unit[:nu] * goal) + 2 * np.abs(row * unit[:nu]).sum()
        )
    elif rng.random() < 0.2:
        ball = NonlinearConstraint(lambda x, y: np.sum((plain(x, y)[0] - goal) ** 2), -np.inf, 9)
        keywords["constraints"] = {"coupling": ball}
    return keywords
