"""A month of real charges, and the smart-charging example's reader and model."""

import argparse
import bz2
import gzip
import importlib
import lzma
import pathlib
import re

import charging
import numpy as np
import pytest
import scipy.optimize
from support import close, inf

from jzot import Problem, diagnose, solve

CALTECH = [(10, 59.105, 59.105, 0.310), (20, 88.571, 88.569, 0.612), (30, 99.256, 99.256, 0.795)]
CALTECH += [(inf, 99.884, 99.884, 0.795)]


@pytest.mark.slow
@pytest.mark.parametrize(("grid_kw", "most", "delivered", "worst"), CALTECH)
def test_the_caltech_month(data, grid_kw, most, delivered, worst):
    """ACN-Data (Lee, Li and Low, 2019)."""
    problem = charging.charging_problem(*charging.caltech_charges(data), grid_kw)
    assert problem.shape == (954, 10_731) and len(problem.cost.rows) == 74_461
    solution, kwh = solve(problem, tol=1e-7), np.asarray(problem.source)
    plan = np.asarray(solution.plan.values)
    cars, slots = np.bincount(problem.cost.rows, plan), np.bincount(problem.cost.cols, plan)
    assert solution.converged and solution.iterations < 1150 and plan.max() <= problem.pair_capacity
    assert (cars <= kwh * (1 + 1e-5)).all() and slots.max() <= grid_kw / 12 * (1 + 1e-5)
    close((100 * cars.sum() / kwh.sum(), (cars / kwh).min()), (delivered, worst), 5e-4)
    close(100 * charging.linear_program(problem)() / kwh.sum(), most, 5e-4)


@pytest.mark.parametrize(("grid_kw", "most", "_", "worst"), CALTECH)
def test_diagnosing_the_caltech_month(data, grid_kw, most, _, worst):
    problem = charging.charging_problem(*charging.caltech_charges(data), grid_kw)
    kwh = np.asarray(problem.source)
    close(100 * (1 - diagnose(problem.replace(source_gamma=inf)).shortfall / kwh.sum()), most, 5e-4)
    # No schedule at all does better for the worst-served car than the table's.
    assert diagnose(problem.replace(source_floor=(worst - 0.001) * kwh)).feasible
    assert not diagnose(problem.replace(source_floor=(worst + 0.001) * kwh)).feasible


def by_the_table_of_rules(kwh, tariff, epsilon, **limits):
    """The problem that the manual's own words give for cheap hours first, with cars that may go short."""
    page = (pathlib.Path(__file__).parent.parent / "docs" / "scheduling.md").read_text()
    rows = [line for line in page.splitlines() if line.startswith(("| Cheap hours", "| Cars may go", "| Any load"))]
    names = {"kwh": np.array(kwh), "tariff": np.array(tariff), "epsilon": epsilon}
    rules = {name: eval(code, names) for name, code in re.findall(r"`(\w+)=([^`]+)`", " ".join(rows))}
    cost = np.broadcast_to(rules.pop("cost"), (len(kwh), len(tariff)))
    return Problem(cost, kwh, np.ones(len(tariff)), epsilon=epsilon, **rules, **limits)


@pytest.mark.parametrize("epsilon", [1e-4, 1e-2, 1])
def test_the_table_of_rules_loses_no_energy_under_a_tariff(epsilon, float32):
    for tariff in ([0.25], [25.0], [-0.1], [0.4, 0.25, 0.3]):
        close(solve(by_the_table_of_rules([10.0], tariff, epsilon)).plan.sum(), 10, 1e-4)


@pytest.mark.slow
def test_the_table_of_rules_gives_the_most_energy_at_the_least_bill():
    kwh, tariff = [10.0, 20, 10], np.array([0.4, 0.25, 0.1, 0.3])
    allowed = np.array([[1, 1, 0, 0], [1, 1, 1, 1], [0, 1, 1, 1]], bool)
    cars, slots = np.nonzero(allowed)
    totals = np.r_[np.arange(3)[:, None] == cars, np.arange(4)[:, None] == slots]
    for grid in (8, 12, 15):
        best = scipy.optimize.linprog(tariff[slots] - 100, totals, np.r_[kwh, [grid] * 4], bounds=(0, 6.6)).x
        problem = by_the_table_of_rules(kwh, tariff, 1e-3, allowed=allowed, pair_capacity=6.6, capacity=grid)
        load = solve(problem).target_marginal
        close((load.sum(), load @ tariff), (best.sum(), best @ tariff[slots]), 1e-5)


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(pathlib.Path(__file__).parent.parent / "examples")
    return importlib.import_module("smart_charging")


@pytest.fixture
def read(example, tmp_path):
    def read(content, name="charges.csv", **options):
        (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return importlib.import_module("readers.charges").read_charges(path, **options)

    return read


HEADER = "kwh,arrival,departure\n"
CLEAN = HEADER + "12.5,2024-03-13 18:30,2024-03-14 07:15\n8,2024-03-14 08:00,2024-03-14 16:00\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("Ladevorgänge, März\n\n" + CLEAN.replace("\n", ",\r") + ",,,\n").encode("cp1252"),
        "sep=;\nEnd;Energy (kWh);Start\n14.03.2024 07:15;12,5;13.03.2024 18:30\n14.3.24 16:00;8;14.3.24 8:00",
        HEADER + '"12.5 kWh", 3/13/24 6:30 PM, 3/14/24 7:15 AM\n8e0,"Mar 14, 2024 8am",14 March 2024 16:00\n',
        HEADER + "12.5,2024-03-13T18:30-07:00,2024-03-14T14:15Z\n8,2024-03-14T09:00-06:00,2024-03-14T16:00-07:00\n",
        "date,kwh,arrival,departure\n13/03/2024,12.5,18:30,07:15\n14/03/2024,8,8:00,16:00\n",
        "kwh,start date,start time,end date,end time\n12.5,2024/3/13,18:30,2024/3/14,7:15\n8,2024/3/14,8:00,,16:00\n",
        "kwh,first_slot,end_slot\n12.500,222,375\n8,384.0,480\n",
    ],
    ids=range(11),
)
def test_one_table_saved_in_many_ways(read, content):
    charges = read(content)
    close((charges.kwh, charges.arrival, charges.departure), ([12.5, 8], [18.5, 32], [31.25, 40]), 1e-12)
    assert not charges.daily and not charges.ignored


def test_clock_times_rates_and_other_columns(read):
    charges = read("car,kwh,arrival,departure,kw\nA,1,18:30,7:15,7.4\nB,2,20:00,24:00\n")
    np.testing.assert_equal(charges[1:4], ([7.4, np.nan], [18.5, 20], [31.25, 24]))
    assert charges.daily and charges.ignored == ("car",)


def test_options_settle_what_a_file_leaves_open(read):
    slots = "kwh;first_slot;end_slot\n1,250;0;4\n"
    with pytest.raises(ValueError, match=r"line 2: kwh is '1,250'.*--decimal"):
        read(slots)
    assert (read(slots, decimal="comma").kwh, read(slots, decimal="point").kwh) == (1.25, 1250)
    assert read(slots + "0,5;0;4\n", slot_minutes=15).departure.tolist() == [1, 1]

    dates = HEADER + "1,01/02/2024 08:00,02/02/2024 08:00\n"
    with pytest.raises(ValueError, match=r"line 2: arrival is '01/02/2024 08:00'.*--dates"):
        read(dates)
    assert (read(dates, dates="day-first").departure, read(dates, dates="month-first").departure) == (32, 31 * 24 + 8)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (",2024-03-14 08:00,09:00", "kwh is empty"),
        ("nan,2024-03-14 08:00,09:00", "must be a number"),
        ("-1,2024-03-14 08:00,09:00", "not negative"),
        ('"1,250",2024-03-14 08:00,09:00', "decimal mark is '.'"),
        ("1,5,2024-03-14 08:00,09:00", "has 4 values"),
        ('"1,2024-03-14 08:00,09:00', "quotes"),
        ("1,2024-03-14 08:00", "departure is empty"),
        ("1,2024-03-14 08:00,2024-03-13 09:00", "must come after arrival"),
        ("1,2024-03-14 08:00,08:00", "must come after arrival"),
        ("1,2024-02-30 08:00,09:00", "not a valid date"),
        ("1,2024-03-14,2024-03-15", "must be a time"),
        ("1,45365.5,45365.75", "must be a time"),
        ("1,March 14 08:00,09:00", "with the year"),
        ("1,08:00,09:00", "line 2 starts with a date"),
        ("1,14/03/2024 08:00,03/15/2024 09:00", "the day first"),
        ("1,2024-03-14 08:00Z,09:00", "time zone, or none"),
        ("1,2024-03-14 08:00 CST,09:00", "several time zones"),
        ("1,2024-03-14 08:00,2204-03-14 09:00", "over 400 days"),
    ],
)
def test_a_bad_row_is_named(read, row, message):
    with pytest.raises(ValueError, match=f"line 5.*{message}"):
        read(f"{CLEAN}\n{row}\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "must name kwh"),
        ("kwh,first_slot\n1,2\n", "no column for end_slot. The headers found are 'kwh', 'first_slot'"),
        ("Menge,Start,End\n1,8:00,9:00\n", "no column for kwh. The headers found are 'Menge', 'Start', 'End'"),
        ("March, site 2\n\nkWh;von;bis\n1,5;8:00;9:00\n", "headers found are 'kWh', 'von', 'bis'"),
        ("a;b;c\n1,5;2,5;3,5\n1,5;2,5;3,5\n", "headers found are 'a', 'b', 'c'"),
        ("Title\nenergy\tfrom\tto\n1\t8:00\t9:00\n", "headers found are 'energy', 'from', 'to'"),
        (HEADER, "no charges"),
        ("kwh,start,arrival,end\n", "'start' and 'arrival' both mean arrival"),
        ("kwh,first_slot,end_slot\n1,2.5,4\n", "line 2: first_slot.*whole number"),
        (b"PK\x03\x04", "Save it as CSV"),
        (bz2.compress(b"kwh"), "not with gzip"),
        (lzma.compress(b"kwh"), "not with gzip"),
        (gzip.compress(bytes(257) + b"ustar\0", mtime=0), "tar archive"),
    ],
)
def test_a_bad_file(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_gzip(read):
    packed = gzip.compress(CLEAN.encode("utf-16"))
    in_two_parts = gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode())
    for content, name in ((packed, "a.csv.gz"), (packed, "a.csv"), (in_two_parts, "a.gz"), (CLEAN, "a.csv.gz")):
        np.testing.assert_equal(read(content, name), read(CLEAN))

    bad_file = importlib.import_module("readers.table").BadFile
    for length in range(len(packed)):
        with pytest.raises(bad_file, match="gzip data"):
            read(packed[:length], "a.csv.gz")
    for place in (0, 2, 10, 40, len(packed) - 6):
        with pytest.raises(bad_file, match="gzip data"):
            read(packed[:place] + bytes([packed[place] ^ 0xFF]) + packed[place + 1 :], "a.csv.gz")


def test_parts_of_slots_count_and_the_day_wraps(example, read):
    charges = read(HEADER + "1,17:00,07:30\n1,06:00,12:00\n1,08:00,07:00\n")
    close(example.hours_plugged_in(charges, 6).todense(), [[6, 1.5, 1, 6], [0, 6, 0, 0], [6, 5, 6, 6]], 1e-5)


@pytest.fixture
def site(example):
    return importlib.import_module("readers.site")


def test_a_tariff_wraps_round_the_day_and_is_averaged_over_a_slot(site):
    close(site.Tariff.of("18=30, 6:30=10").per_slot(5, 6), [30, 10 + 20 / 12, 10, 30, 30], 1e-10)
    for text in ("", "7", "24=1", "7=1,7:00=2", "7=cheap"):
        with pytest.raises(argparse.ArgumentTypeError, match="HOUR=CENTS"):
            site.Tariff.of(text)


def test_panels_come_from_columns_a_file_of_stations_or_options(site, read, tmp_path):
    head = "kwh,first_slot,end_slot,"
    wiring = read(head + "Panel,Panel kW\n1,0,1,north,\n1,0,1,north,22\n1,0,1,,\n1,0,1,east,\n").wiring
    assert wiring == (["north", "north", None, "east"], {"north": 22})
    assert site.ratings_of(wiring, {}) == {"east": np.inf, "north": 22}
    assert site.ratings_of(wiring, dict(map(site.rating, ["9", "north=11"]))) == {"east": 9, "north": 11}
    with pytest.raises(ValueError, match="names 'west', but the panels are 'east', 'north'"):
        site.ratings_of(wiring, {"west": 1})
    for rows, message in (("a,1\n1,0,1,a,2", "line 3.*earlier row gives"), (",1", "line 2.*no panel")):
        with pytest.raises(ValueError, match=message):
            read(f"{head}panel,panel_kw\n1,0,1,{rows}\n")

    (path := tmp_path / "stations.csv").write_text("station;panel;panel_kw\nA;north;7,5\nB;;\n")
    assert read(head + "station\n1,0,1,B\n").ignored == ("station",)
    stations = read(head + "station\n1,0,1,B\n1,0,1,A\n1,0,1,C\n", by_station=True).stations
    assert site.read_stations(path, stations[:2]) == ([None, "north"], {"north": 7.5})
    with pytest.raises(ValueError, match=r"lacks the station 'C'.*line 4"):
        site.read_stations(path, stations)


@pytest.mark.slow
def test_the_example_says_which_rating_to_raise(example, read, capsys):
    """A kW more on the north panel moves a kWh from the dear hour to the cheap one, which saves 20 cents."""
    charges = read("kwh,kw,first_slot,end_slot,panel\n6,9,0,2,north\n4,9,0,2,south\n", slot_minutes=60)
    problem = example.charging_problem(charges, 1, example.Tariff.of("0=10,1=30"))
    for ratings, values, best in (
        ({"north": 4, "south": 5}, [20, 0], "north"),
        ({"north": 4, "south": 0}, [20, np.inf], "south"),
    ):
        solution, value = example.schedule(example.with_panels(problem, charges.wiring, ratings, 1), 99, 1)
        panels = example.panels_of(solution, ratings, 1)
        close((panels[0].load, np.array([panel.value for panel in panels])), ([4, 2], values), 0.01)
        example.report(charges, solution, solution, example.Site(1, 99, value, None, panels))
        assert f"It would pay most to raise the rating of panel {best}." in capsys.readouterr().out


@pytest.mark.slow
def test_the_example_shares_a_shortfall_and_prices_the_grid(example, read):
    """Two hours at 3 kW give 6 kWh. The slow car can take only 1 of them, so the others get 5 of their 10."""
    charges = read("kwh,kw,first_slot,end_slot\n6,9,0,2\n4,9,0,2\n8,0.5,0,2\n", slot_minutes=60)
    solution, value = example.schedule(example.charging_problem(charges, 1), 3, 1)
    close(example.shares(charges, solution), [0.5, 0.5, 0.125], 1e-4)
    close(value, np.full(2, example.CENTS * np.log(2)), 0.01)
