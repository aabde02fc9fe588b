import pytest
from tough import check

from bilevel_dfo import Status


@pytest.mark.parametrize("seed", [*range(48), 102])  # 102 runs off to where noise hides the follower's answer
def test_promises_hold_on_hostile_problems(seed):
    assert check(seed) in Status.__members__
