"""The fit of units that differ, and the advice that follows from it."""

import re

import numpy as np
import pytest
from scipy import integrate, stats

import maintgym
from maintgym import InputError, envs, fit
from maintgym.envs.files.fits import fits_of, gauge_of
from maintgym.exact.models.condition_rescheduling.unlike import grid
from support import RECORDS, ROOT, command

TRUTH = {"shape_rate": 4, "scale": 0.05, "scale_spread": 0.35}
GAUGES = {
    "exact": {},
    "few units": {"units": 6},
    "jumpy, with zeros": {"shape_rate": 0.5, "scale": 0.4, "step": 0.01},
    "coarse": {"step": 0.15},
    "noisy": {"noise": 0.06},
}


def readings(rng, units=15, visits=10, step=0, noise=0, **truth):
    shape_rate, scale, spread = (TRUTH | truth).values()
    prior, gaps = 2 + spread**-2, rng.uniform(0.5, 1.5, (units, visits))
    scales = scale * (prior - 1) / rng.gamma(prior, size=(units, 1))
    level = np.insert(rng.gamma(shape_rate * gaps, scales).cumsum(axis=1), 0, 0, axis=1)
    level += noise * rng.normal(size=level.shape)
    return {
        "unit": np.repeat(range(units), visits + 1),
        "time": np.insert(gaps.cumsum(axis=1), 0, 0, axis=1).ravel(),
        "level": (step * np.rint(level / step) if step else level).ravel(),
    }


def covered(gauge, fits):
    """How many of so many fits' intervals hold each parameter."""
    rng, truth = np.random.default_rng(0), [GAUGES[gauge].get(k, v) for k, v in TRUTH.items()]
    each = (fit.wear(readings(rng, **GAUGES[gauge]), unlike_units=True) for _ in range(fits))
    ends = np.array([list(result.intervals.values()) for result in each])
    return ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).sum(axis=0)


def test_the_likelihood_is_the_integral_over_each_units_scale_and_is_at_its_top():
    rows = readings(np.random.default_rng(0), units=6, visits=4)
    result = fit.wear(rows, unlike_units=True)
    gaps, rises = (np.diff(rows[name].reshape(6, 5)) for name in ("time", "level"))

    def log_likelihood(shape_rate, scale, spread):
        scales = stats.invgamma(2 + spread**-2, scale=scale * (1 + spread**-2))
        grid = np.geomspace(scale / 30, 30 * scale, 2001)
        given = stats.gamma.pdf(rises[..., None], shape_rate * gaps[..., None], scale=grid)
        return np.log(integrate.simpson(given.prod(axis=1) * scales.pdf(grid), x=grid)).sum()

    best = np.array([getattr(result, name) for name in TRUTH])
    assert result.log_likelihood == pytest.approx(log_likelihood(*best), abs=1e-4)
    for step in *np.eye(3), *-np.eye(3):
        assert log_likelihood(*best * (1 + 0.02 * step)) < result.log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("gauge", ["exact", "jumpy, with zeros", "coarse", "noisy"])
def test_many_units_give_the_true_parameters(gauge):
    result = fit.wear(readings(np.random.default_rng(0), 300, **GAUGES[gauge]), unlike_units=True)
    for name, truth in TRUTH.items():
        (low, high), true = result.intervals[name], GAUGES[gauge].get(name, truth)
        assert (
            abs(getattr(result, name) - true) < high - low < true
        )  # the width is 4 standard errors
    assert result.noise == pytest.approx(GAUGES[gauge].get("noise", 0), rel=0.15)
    assert not result.warnings


@pytest.mark.long
@pytest.mark.parametrize("gauge", GAUGES)
def test_the_intervals_cover_the_truth(gauge):
    """Of 100 fits, a true 95% covers fewer than 88 once in a thousand."""
    assert covered(gauge, 100).min() >= 88


def test_units_that_are_alike_are_not_said_to_differ():
    result = fit.wear(readings(np.random.default_rng(0), scale_spread=1e-6), unlike_units=True)
    assert result.intervals["scale_spread"][0] == 0
    assert "the spread may be 0" in result.notes[-1]


@pytest.mark.parametrize(("size", "asked"), [((4, 10), "more units"), ((20, 1), "more readings")])
def test_too_few_readings_get_a_question(size, asked):
    with pytest.raises(InputError, match=rf"Do you have .*{asked}.*\?"):
        fit.wear(readings(np.random.default_rng(0), *size), unlike_units=True)


def test_the_pooled_fits_warning_names_the_option():
    assert "--unlike-units" in fit.wear(RECORDS / "fast_unit.csv").warnings[0]


def test_a_unit_that_never_wears_is_warned_of_where_no_spread_can_describe_it():
    rows = readings(np.random.default_rng(0), units=6, scale_spread=0.05, step=0.001)
    result = fit.wear(rows | {"level": rows["level"] * (rows["unit"] != 4)}, unlike_units=True)
    assert "Unit 4 shows no wear at all" in " ".join(result.warnings)


@pytest.fixture(scope="module")
def wall_fit():
    """The fit to a wall that thins from 12.7 mm, and fails at 9.7."""
    rows = readings(np.random.default_rng(0))
    return fit.wear(rows | {"level": 12.7 - rows["level"]}, failure_level=9.7, unlike_units=True)


@pytest.fixture
def wall(wall_fit, tmp_path):
    """A scenario of the test's own, with that fit."""
    command("init", "condition-rescheduling", "wall.toml", "--set", "availability=1")
    wall_fit.write("wall.toml")
    return tmp_path / "wall.toml"


def waiting(observations):
    return np.full(len(observations), 3)


def test_a_scenario_gets_the_spread_and_loses_it_to_a_pooled_fit(wall):
    rising = fit.wear(readings(np.random.default_rng(0)), unlike_units=True)
    assert maintgym.load_scenario(wall).scale_spread == pytest.approx(rising.scale_spread, 1e-3)
    assert "version = 4" in wall.read_text()
    fit.wear(readings(np.random.default_rng(0))).write(wall)
    assert maintgym.load_scenario(wall).scale_spread == 0


def test_advice_takes_the_gauges_readings(wall):
    units = {"name": list("abcd"), "age": [0, 4, 4, 9]}
    read = maintgym.advise(wall, units | {"reading": [12.75, 12.4, 11.2, 9.6]}, waiting)
    worn = maintgym.advise(wall, units | {"wear": [0, 0.3, 1.5, 3.1]}, waiting)
    for one, other in zip(read.machines, worn.machines, strict=True):
        assert (one.name, one.action) == (other.name, other.action)
        assert (one.risk, one.rate) == pytest.approx((other.risk, other.rate))
    assert [(m.name, m.action) for m in read.machines[:2]] == [("d", "repair"), ("c", "inspect")]
    assert "remaining life (90%)" in str(read)
    assert read.to_csv().splitlines()[0].endswith("rate,remaining_life,life_low,life_high")


def test_advice_refuses_a_reading_given_as_wear_or_far_off_the_gauge(wall):
    with pytest.raises(
        InputError, match=r"line 1: as wear this is past failure.*reads 12\.7 when new"
    ):
        maintgym.advise(wall, {"wear": [12.7], "age": [0]}, waiting)
    with pytest.raises(InputError, match="far better than new"):
        maintgym.advise(wall, {"reading": [127], "age": [0]}, waiting)


def test_advice_with_no_gauge_passes_over_a_column_of_readings():
    plain = maintgym.advise("condition-rescheduling", {"wear": [3], "reading": ["x"]}, waiting)
    assert plain.machines[0].state["wear"] == 3


def test_a_scenario_of_format_2_gives_its_baseline_in_a_note(wall):
    lines = [line for line in wall.read_text().splitlines() if not line.startswith("gauge.")]
    wall.write_text("\n".join(lines).replace("version = 4", "version = 2"))
    model = maintgym.load_scenario(wall)
    assert fits_of(model)[0].gauge is None
    assert (gauge_of(model).baseline, gauge_of(model).direction) == (12.7, -1)
    (unit,) = maintgym.advise(wall, {"reading": [9.6], "age": [3]}, waiting).machines
    assert unit.action == "repair"


def test_the_stored_scenario_of_format_3_opens_with_its_gauge():
    stored = ROOT / "tests" / "stored" / "format-3" / "condition-rescheduling.toml"
    units = maintgym.advise(stored, {"reading": [9.6, 9.8], "age": [3, 3]}, waiting).machines
    assert [unit.action for unit in units] == ["repair", "inspect"]


def test_the_rate_and_the_remaining_life_are_those_of_sampled_units():
    """Of many units, it keeps those whose wear at the age 6 is near 18."""
    model, rng = envs.ConditionRescheduling.preset("unlike-units"), np.random.default_rng(0)
    scales = 5 / rng.gamma(6, size=2_000_000)
    scales = scales[abs(rng.gamma(12, scales) - 18) < 0.15]
    (unit,) = maintgym.advise(model, {"wear": [18], "age": [6]}, waiting).machines
    assert unit.rate == pytest.approx(2 * scales.mean(), rel=0.01)
    times = unit.when, unit.remaining_life, *unit.life_interval
    for time, share in zip(times, (unit.risk, 0.5, 0.05, 0.95), strict=True):
        failed = 18 + rng.gamma(2 * time, scales) >= 40
        assert abs(failed.mean() - share) < 4 * np.sqrt(share * (1 - share) / len(scales))


def test_the_remaining_life_allows_for_the_noise_that_the_fit_found(wall):
    rows, rng = readings(np.random.default_rng(1), 40, noise=0.15), np.random.default_rng(0)
    fit.wear(rows, failure_level=3, baseline=0, unlike_units=True).write(wall)
    model, error = maintgym.load_scenario(wall), gauge_of(maintgym.load_scenario(wall)).error
    shape, rate = model.inverse_scale()
    scales = rate / rng.gamma(shape, size=1_000_000)
    wear = rng.gamma(2 * model.shape_rate, scales)
    alike = abs(wear + error * rng.normal(size=len(wear)) - 0.2) < 0.01
    (unit,) = maintgym.advise(wall, {"reading": [0.2], "age": [2]}, waiting).machines
    assert error == pytest.approx(0.15, rel=0.15)
    for time, share in zip(unit.life_interval, (0.05, 0.95), strict=True):
        failed = wear[alike] + rng.gamma(model.shape_rate * time, scales[alike]) >= 3
        assert abs(failed.mean() - share) < 4 * np.sqrt(0.05 * 0.95 / alike.sum())


def test_the_stored_region_spans_each_parameters_interval(wall):
    (stored,) = fits_of(maintgym.load_scenario(wall))
    for name, ends in stored.intervals.items():
        assert (min(stored.edge[name]), max(stored.edge[name])) == pytest.approx(ends, rel=0.05)


@pytest.mark.slow
def test_a_saving_has_an_interval_or_says_that_it_has_none(wall, monkeypatch):
    model = maintgym.load_scenario(wall, tick=2, max_interval=20)
    saving = maintgym.compare(model, episodes=500).to_dict()["saving"]
    assert saving["share_interval"][0] < saving["share"] < saving["share_interval"][1]
    monkeypatch.setattr(grid, "MAX_ENTRIES", np.prod(grid.sizes(model)) * model.ticks)
    assert "takes the fit as exact" in maintgym.compare(model, episodes=500).verdict()


def test_a_report_draws_the_readings_that_a_fit_stored(wall):
    rows = readings(np.random.default_rng(0), units=30, visits=20)
    fit.wear(rows, failure_level=3).write(wall)
    (stored,) = fits_of(maintgym.load_scenario(wall))
    assert np.shape(stored.paths.points) == (20, 12, 2)
    assert stored.paths.points[-1][-1] == pytest.approx((rows["time"][-1], rows["level"][-1]), 1e-3)
    wall.write_text(re.sub(r"(?m)^edge\..*", "", wall.read_text()))  # which only takes time
    page = maintgym.compare(wall, episodes=500).report("r.html").read_text()
    assert re.search("<h2>The fit of wear to data</h2>\n<p>Rows: .*\n<img", page)


def test_the_stored_scenario_of_format_3_opens_with_its_region_and_paths():
    model = maintgym.load_scenario(ROOT / "tests" / "stored" / "format-3" / "wear-paths.toml")
    (stored,) = fits_of(model)
    assert (len(stored.edge["scale_spread"]), stored.paths.points[0][0]) == (14, (1, 0))
