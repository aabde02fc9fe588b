import multiprocessing

import pytest

from bilevel_dfo._problem import rescaling, units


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


@pytest.fixture
def chosen(monkeypatch):
    """The units that a solve chooses, in order."""
    found = []

    def choose_units(*args):
        found.append(units.choose_units(*args))
        return found[-1]

    monkeypatch.setattr(rescaling, "choose_units", choose_units)
    return found
