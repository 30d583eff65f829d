"""The backend's own tests, as far as they run on the chosen device."""

from typing import Any

import pytest

from .checks import Bench
from .journal import FAILED, PASSED, RUNNING, SKIPPED, Entry, Journal

_QUICK = "test_voxelize.py", "test_update.py", "test_interactive.py"


class _Plugin:
    def __init__(self, bench: Bench, journal: Journal, only: str) -> None:
        self._bench, self._journal, self._only = bench, journal, only
        self._result = Entry("", PASSED)

    def _is_wanted(self, item: Any) -> bool:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        is_on_card = "cuda_device" in item.fixturenames
        device = parameters.get("device", "cuda" if is_on_card else None)
        is_in_scope = not self._bench.is_quick or item.path.name in _QUICK
        return device == self._bench.choice and is_in_scope and self._only in item.nodeid

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        done = self._journal.done
        items[:] = [item for item in items if self._is_wanted(item) and item.nodeid not in done]

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:
            self._journal.add(Entry(report.nodeid, FAILED, detail=report.longreprtext))

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self._journal.add(Entry(nodeid, RUNNING))
        self._result = Entry(nodeid, PASSED)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.failed:
            self._result = Entry(report.nodeid, FAILED, detail=report.longreprtext[-3000:])
        elif report.skipped:
            self._result = Entry(report.nodeid, SKIPPED, detail=report.longrepr[2])

    def pytest_runtest_logfinish(self) -> None:
        self._journal.add(self._result)
        if self._result.status == FAILED and not self._bench.recover():
            pytest.exit("The card has had a fault")


def run(bench: Bench, journal: Journal, only: str) -> bool:
    """Returns whether it came to the end."""
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", "--continue-on-collection-errors"]
    options += [] if bench.is_quick else ["--slow"]
    with bench.device.in_use():  # Without a card this raises, where the tests would take a double.
        status = pytest.main(["tests/vox_backend", *options], [_Plugin(bench, journal, only)])
    codes = pytest.ExitCode
    return status in (codes.OK, codes.TESTS_FAILED, codes.NO_TESTS_COLLECTED)
