import shutil

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"--no-skips: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def need():
    """`need(command, package)` gives the command's path, or skips the test."""

    def find(command, package):
        path = shutil.which(command) or shutil.which(command, path="/usr/sbin:/sbin")
        return path or pytest.skip(f"needs {command}, from the Debian package {package}")

    return find
