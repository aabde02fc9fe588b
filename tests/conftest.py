import multiprocessing

import pytest


def pytest_addoption(parser):
    parser.addoption("--start-method", help="of multiprocessing, such as spawn")


def pytest_configure(config):
    if method := config.getoption("--start-method"):
        multiprocessing.set_start_method(method)


@pytest.fixture
def file(tmp_path):
    """The path of a checkpoint, alone in its directory."""
    (tmp_path / "store").mkdir()
    return tmp_path / "store" / "run.db"
