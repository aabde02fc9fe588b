"""What `asv run` tracks: evaluations, error, time and peak memory."""

from __future__ import annotations

from .harness.ours import solve
from .harness.referee import true_value
from .problems.suites import load


class _Tracked:
    param_names = ["problem"]
    suite, options = "applied", {}
    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self, name):
        self.problem = load(self.suite)[name]

    def _solve(self):
        return solve(self.problem, **self.options)

    def time_solve(self, name):
        self._solve()

    def peakmem_solve(self, name):
        self._solve()

    def track_upper_evaluations(self, name):
        return self._solve().nfev

    def track_lower_evaluations(self, name):
        return self._solve().nfev_l

    def track_error(self, name):
        result = self._solve()
        return abs(true_value(self.problem, result.x, result.xl) - self.problem.best)

    track_upper_evaluations.unit = track_lower_evaluations.unit = "evaluations"
    track_error.unit = "absolute error"


class Bilevel(_Tracked):
    params = ["quartic 5+5", "ridge 3+6", "chain 10+10", "tolls 4+8", "pricing 5+5"]


class SixDigits(_Tracked):
    suite, params = "rounded", ["chain 5+5"]


class ConnVicente(_Tracked):
    options, params = {"method": "conn-vicente"}, ["quartic 2+2", "quadratic 5+5"]


class SMD(_Tracked):
    suite, options, params = "smd", {"search": "global"}, ["SMD1 2+3", "SMD3 2+3"]


class MinMax(_Tracked):
    suite, params = "minmax", ["polynomial A 2+2", "corners 3+3", "MWP7 5+5"]
