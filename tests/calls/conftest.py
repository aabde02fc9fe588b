import pytest


@pytest.fixture
def file(tmp_path):
    """The path of a checkpoint, alone in its directory."""
    (tmp_path / "store").mkdir()
    return tmp_path / "store" / "run.db"
