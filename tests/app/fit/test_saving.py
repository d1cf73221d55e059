"""What `--into` writes, and what the other commands then repeat."""

import datetime as dt
import tomllib
from pathlib import Path

import pytest

import maintgym
from maintgym import InputError, exact, fit, load_scenario
from maintgym.envs.files.fits import fits_of, time_unit_of
from support import RECORDS, ROOT, command

DATA = ROOT / "examples" / "data"


def test_each_fit_writes_into_a_scenario():
    for model in ("three-state-age", "condition-rescheduling", "inspection-planning", "fleet"):
        command("init", model)
    into = "--json", "--into"
    life = command(
        "fit",
        "lifetimes",
        DATA / "pumps.csv",
        "--plot",
        "km.png",
        "--field",
        "shift",
        *into,
        "three-state-age.toml",
    ).json
    wear = command("fit", "wear", DATA / "wear.csv", *into, "condition-rescheduling.toml").json
    rates = command(
        "fit", "states", DATA / "inspections.csv", *into, "inspection-planning.toml"
    ).json
    chain = command("fit", "states", DATA / "inspections.csv", *into, "fleet.toml").json
    assert load_scenario("three-state-age.toml").shift.to_dict() == life["distribution"]
    assert load_scenario("condition-rescheduling.toml").scale == wear["scale"]
    assert load_scenario("inspection-planning.toml").to_dict()["rates"] == rates["rates"]
    assert load_scenario("fleet.toml").to_dict()["transitions"] == chain["transitions"]


def test_a_fit_that_its_scenario_cannot_take_is_printed_and_changes_nothing():
    command("init", "fleet")
    before = Path("fleet.toml").read_text()
    outcome = command("fit", "wear", DATA / "wear.csv", "--into", "fleet.toml")
    assert (outcome.code, Path("fleet.toml").read_text()) == (2, before)
    assert "shape_rate" in outcome.out


@pytest.fixture
def pooled():
    """A scenario with a fit that has a warning, from records whose text needs escaping."""
    Path("log.csv").write_text((RECORDS / "two_duties.csv").read_text().replace("heavy", "<b>\\"))
    command("init", "age-rescheduling", "s.toml")
    return command("fit", "lifetimes", "log.csv", "--into", "s.toml", "--json").json


def test_solve_compare_and_the_report_repeat_warnings_and_uncertainty(pooled):
    (warning,) = pooled["warnings"]
    low, high = next(iter(pooled["intervals"].values()))
    for line in "solve s.toml", "compare s.toml --episodes 100 --report r.html":
        printed = command(*line.split()).out
        assert f"Warning: The fit of lifetime to log.csv: {warning}" in printed
        assert f"{low:.4g} to {high:.4g}" in printed
        assert warning in command(*line.split()[:4], "--json").json["warnings"][0]
    assert "units with &lt;b&gt;\\ fail sooner" in Path("r.html").read_text()
    assert warning in exact.solve("s.toml").notes[-1]
    assert maintgym.compare(load_scenario("s.toml").replace(pm_cost=9), episodes=10).warnings


def test_a_fit_lapses_with_its_values_and_is_replaced_by_the_next(pooled):
    other = 'lifetime={family="weibull", shape=2, scale=30}'
    assert command("solve", "s.toml", "--set", other, "--json").json["warnings"] == []
    command("fit", "lifetimes", "log.csv", "--where", "duty=light", "--into", "s.toml")
    solved = command("solve", "s.toml", "--json").json
    assert solved["warnings"] == []
    assert "log.csv (where duty is light)" in solved["notes"][-1]


def test_a_line_added_at_the_end_is_still_a_field(pooled):
    Path("s.toml").write_text(Path("s.toml").read_text() + "tick = 25\n")
    assert load_scenario("s.toml").tick == 25


@pytest.mark.parametrize(
    "fields", ["", "[fields]\npm_cost = 7", "fields = { pm_cost = 7 }", "fields.pm_cost = 7"]
)
def test_a_fit_joins_a_scenario_of_any_layout(fields):
    Path("s.toml").write_text(
        f'version = 1\nmodel = "age-rescheduling"\npreset = "paper"\n{fields}'
    )
    result = fit.lifetimes(DATA / "pumps.csv")
    result.write("s.toml")
    stored = tomllib.loads(Path("s.toml").read_text())
    assert stored["version"] == 4
    assert stored["fields"] == {"lifetime": result.distribution} | (
        {"pm_cost": 7} if fields else {}
    )
    for name, limits in result.chosen.intervals.items():
        edge = stored["fits"]["lifetime"]["edge"][name]
        assert (min(edge), max(edge)) == pytest.approx(limits, 0.005)


def test_a_damaged_fit_is_named(pooled):
    Path("s.toml").write_text(Path("s.toml").read_text().replace("records =", "record ="))
    with pytest.raises(InputError, match=r"fits\.lifetime\.records.*Fit again"):
        load_scenario("s.toml")


def test_a_reading_of_the_gauge_becomes_the_failure_level():
    command("init", "condition-rescheduling", "s.toml", "--set", "failure_level=6")
    line = "fit", "wear", RECORDS / "baseline.csv", "--into", "s.toml", "--json"
    assert "--failure-level" in command(*line).json["warnings"][0]
    assert fits_of(load_scenario("s.toml"))[0].warnings
    assert command(*line, "--failure-level", 6).json["warnings"] == []
    assert load_scenario("s.toml").failure_level == 1
    assert "Wear is the reading less 5." in command("solve", "s.toml").out


@pytest.mark.parametrize(
    ("model", "preset", "lists"),
    [
        ("inspection-planning", "paper", ["pm_cost", "pm_time", "production_rate"]),
        ("fleet", "small", ["running_cost"]),
    ],
)
def test_another_number_of_states_takes_one_change(model, preset, lists):
    Path("s.toml").write_text(f'version = 1\nmodel = "{model}"\npreset = "{preset}"\n[fields]\n')
    line = (
        "fit",
        "states",
        RECORDS / "exact_failure_times.csv",
        "--exact-failures",
        "--into",
        "s.toml",
    )
    refused = command(*line)
    assert refused.code == 2
    assert all(name in refused.err for name in lists)
    assert "The records have 3 states" in refused.err
    with Path("s.toml").open("a") as file:
        file.writelines(f"{name} = [1, 1, 1]\n" for name in lists)
    assert command(*line).code == 0
    assert len(fits_of(load_scenario("s.toml"))[0].intervals) == 3


def test_durations_take_the_unit_of_their_heading_or_of_the_scenario():
    ages = [310, 520, 640, 800, 910, 1050]
    days = [dt.timedelta(days=age) for age in ages]
    result = fit.lifetimes({"time (days)": days}, "weibull")
    assert result.distribution == fit.lifetimes({"time": ages}, "weibull").distribution
    command("init", "age-rescheduling", "pumps.toml")
    result.write("pumps.toml")
    (pump,) = maintgym.advise(
        "pumps.toml", {"age": days[:1]}, lambda seen: 0 * seen[:, 0] + 7
    ).machines
    assert pump.state["age"] == 310


def test_each_fit_passes_on_the_unit_of_time_that_its_records_show():
    def unit_after(result, model="age-rescheduling"):
        command("init", model, name := f"{len(list(Path().iterdir()))}.toml")
        result.write(name)
        return time_unit_of(maintgym.load_scenario(name))

    columns = {"unit": "CML", "time": "Year", "level": "Thickness (mm)", "failure_level": 7.5}
    wall = fit.wear(RECORDS / "wall_thickness.csv", **columns)
    assert unit_after(wall, "condition-rescheduling") == "year"
    serial = {"time": [45292, 45300, 45390, 45500]}
    assert unit_after(fit.lifetimes(serial, rows="events", as_of="2024-12-31")) == "day"
    meter = {"from hours": [0, 100, 300], "to hours": [100, 300, 450]}
    assert unit_after(fit.lifetimes(meter, start="from hours", end="to hours")) == "hour"
