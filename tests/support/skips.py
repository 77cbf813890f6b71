"""A pytest plugin that says plainly what was not tested, and how to get it tested.

Mark a test with ``pytest.mark.needs("etcd")``, or call ``programs.require``.
"""

import os
from collections import Counter

import pytest

from support import programs


def pytest_addoption(parser):
    parser.addoption(
        "--require-programs",
        action="store_true",
        default=os.environ.get("CI", "").lower() not in ("", "0", "false"),
        help="fail a test whose program is missing; the default if $CI is set",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(program): skip without that program")
    # For the processes that tests start, too.
    os.environ["PATH"] = programs.search_path()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        programs.require(*mark.args)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--require-programs"):
        reason = _reason(report)
        if reason.startswith(programs.MISSING):
            report.outcome, report.longrepr = "failed", _explain(reason)
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    result = yield
    skipped = Counter(map(_reason, terminalreporter.stats.get("skipped", ())))
    if skipped:
        terminalreporter.section("NOT TESTED", yellow=True, bold=True)
    for reason, count in skipped.most_common():
        tests = "1 test" if count == 1 else f"{count} tests"
        terminalreporter.line(f"{tests} skipped: {_explain(reason)}")
    return result


def _reason(report):
    where_and_why = report.longrepr
    why = where_and_why[2] if isinstance(where_and_why, tuple) else ""
    return why.removeprefix("Skipped: ")


def _explain(reason):
    if not reason.startswith(programs.MISSING):
        return reason
    name = reason.removeprefix(programs.MISSING)
    covers, advice = programs.describe(name)
    return f"no usable {name} was found, to test {covers}.\n    To get it, {advice}."
