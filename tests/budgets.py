"""Budgets that hold on any host: of the programs that a run compiles, and of the contract's sweeps, stalls and NaNs."""

import collections
import csv
import functools
import hashlib
import pathlib
import shutil

import jax
import pytest

# For the tests that the README's command runs, and for the others. docs/testing.md says how to stay below them.
MOST_PROGRAMS = {"quick": 100, "slow": 555}
FEWEST_LINES = 1000  # of StableHLO. A smaller program is a few operations, and compiles in a moment
TABLE = pathlib.Path(__file__).parent / "contract" / "budgets.csv"
COLUMNS = "program", "family", "cases", "sweeps", "most", "stalls", "nans"


def pytest_addoption(parser):
    parser.addoption("--record-budgets", action="store_true", help=f"write what the contract measures to {TABLE.name}")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        config.pluginmanager.register(Ledger())


@pytest.fixture(autouse=True)
def _count_programs(record_property, tmp_path_factory, monkeypatch):
    """JAX writes out each program that it is asked to compile, in this process and in those that the test starts."""
    folder = tmp_path_factory.getbasetemp() / "programs"
    jax.config.update("jax_dump_ir_to", str(folder))
    jax.config.update("jax_include_debug_info_in_dumps", False)
    monkeypatch.setenv("JAX_DUMP_IR_TO", str(folder))
    monkeypatch.setenv("JAX_INCLUDE_DEBUG_INFO_IN_DUMPS", "false")
    yield
    for text in map(pathlib.Path.read_bytes, folder.glob("*.mlir")):
        if text.count(b"\n") >= FEWEST_LINES:
            record_property("program", hashlib.sha1(text).hexdigest())
    shutil.rmtree(folder, ignore_errors=True)


@functools.cache
def recorded():
    with TABLE.open() as file:
        return {(row["program"], row["family"]): row for row in csv.DictReader(file)}


def ceilings(row):
    """What another processor's rounding may make of the recorded figures."""
    cases, sweeps, most, stalls, nans = (float(row[name] or 0) for name in COLUMNS[2:])
    float32 = "float32" in row["program"]
    return {
        "sweeps": sweeps * (1.1 if cases >= 20 else 1.25) + 0.5,
        "most": 3 * most + 10,
        "stalls": stalls * 1.1 + (float32 or stalls > 0),
        "nans": nans * 1.1 + (float32 or nans > 0),
    }


def check(program, family, cases, **figures):
    row = recorded().get((program, family), {})
    assert row.get("cases") == str(cases), f"{family} has other cases on {program}, so run with --record-budgets"
    most = ceilings(row)
    assert all(value <= most[name] for name, value in figures.items()), f"{family} on {program}: {figures} > {most}"


@pytest.fixture
def budget(request, record_property):
    """A function that holds a program's figures for a family against the table, or records them."""

    def record(program, family, **figures):
        record_property(
            "budget", {name: str(x) for name, x in (figures | {"program": program, "family": family}).items()}
        )

    return record if request.config.getoption("record_budgets") else check


class Ledger:
    """Gathers what the tests report, from all workers."""

    def __init__(self):
        self.programs, self.rows = {kind: {} for kind in MOST_PROGRAMS}, {}

    def pytest_runtest_logreport(self, report):
        for name, value in report.user_properties:
            if name == "program":
                self.programs["slow" if "slow" in report.keywords else "quick"].setdefault(value, report.fspath)
            elif name == "budget":
                self.rows[value["program"], value["family"]] = value

    def pytest_sessionfinish(self, session):
        if self.rows:
            programs = {program for program, _ in self.rows}
            rows = {key: row for key, row in recorded().items() if key[0] not in programs} | self.rows
            with TABLE.open("w") as file:
                writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
                writer.writeheader()
                writer.writerows(row for _, row in sorted(rows.items()))
        if any(len(self.programs[kind]) > most for kind, most in MOST_PROGRAMS.items()):
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        for kind, most in MOST_PROGRAMS.items():
            if count := len(self.programs[kind]):
                terminalreporter.write_line(f"The {kind} tests compiled {count} programs, of a budget of {most}.")
            if count > most:
                terminalreporter.write_line("That fails the run. These files were the first to compile them:", red=True)
                for file, number in collections.Counter(self.programs[kind].values()).most_common():
                    terminalreporter.write_line(f"{number:5} {file}")
