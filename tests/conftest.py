import multiprocessing


def pytest_addoption(parser):
    parser.addoption("--start-method", help="of multiprocessing, such as spawn")


def pytest_configure(config):
    if method := config.getoption("--start-method"):
        multiprocessing.set_start_method(method)
