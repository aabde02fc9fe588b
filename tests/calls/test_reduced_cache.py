import numpy as np
from common import fl, fu

from bilevel_dfo import ReducedObjective, _reduced_objective


def test_the_search_for_a_warm_start_does_not_grow_with_the_cache(monkeypatch):
    scanned = []
    monkeypatch.setattr(_reduced_objective, "WARM_STARTS", 4)
    monkeypatch.setattr(_reduced_objective, "row_norms", lambda a: scanned.append(len(a)) or np.linalg.norm(a, axis=1))
    reduced = ReducedObjective(fu, fl, 0, options={"challenge": False})
    values, calls = [reduced([x]) for x in range(10)], reduced.nfev_l
    assert max(scanned) == 4
    assert [reduced([x]) for x in range(10)] == values and reduced.nfev_l == calls  # yet all stay cached
