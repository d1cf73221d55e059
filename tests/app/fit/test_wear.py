from pathlib import Path

import numpy as np
import pytest

from maintgym import InputError, fit
from support import RECORDS, command


def wear_readings(rng, units):
    gaps = rng.uniform(0.5, 12, (units, 10))
    columns = {
        "unit": np.repeat(range(units), 10),
        "time": gaps.cumsum(axis=1),
        "level": rng.gamma(0.7 * gaps, 40).cumsum(axis=1),
    }
    order = rng.permutation(10 * units)
    return {name: column.ravel()[order] for name, column in columns.items()}


@pytest.mark.slow
def test_wear_recovers_its_parameters_and_its_intervals_cover_them():
    rng = np.random.default_rng(0)
    large = fit.wear(wear_readings(rng, 3000))
    assert (large.shape_rate, large.scale) == pytest.approx((0.7, 40), 0.035)
    intervals = [fit.wear(wear_readings(rng, 20)).intervals for _ in range(100)]
    for name, truth in ("shape_rate", 0.7), ("scale", 40):
        assert 87 <= sum(i[name][0] < truth < i[name][1] for i in intervals) < 100


def test_wear_that_a_gauge_rounds_away_is_allowed_for():
    readings = wear_readings(np.random.default_rng(1), 2000)
    result = fit.wear({**readings, "level": readings["level"].round()})
    assert (result.shape_rate, result.scale) == pytest.approx((0.7, 40), 0.04)
    assert "increments of 0" in result.notes[0]


@pytest.mark.parametrize(
    ("time", "level", "message"),
    [
        ([0, 1, 2], [0, 5, 4], "line 3.*wear cannot fall"),
        ([0, 1, 1], [0, 5, 6], "with another reading"),
        ([0, 1, 2], [3, 3, 3], "no wear"),
        ([0, 1, 2], [0, 5, 10], "did not converge"),
    ],
)
def test_wear_that_cannot_be_fitted_gives_no_number(time, level, message):
    with pytest.raises(InputError, match=message):
        fit.wear({"unit": ["a"] * 3, "time": time, "level": level})


def test_numpy_dates_are_days_at_any_precision():
    days, columns = np.array([0, 3, 8, 9, 15]), {"unit": [1] * 5, "level": [0, 2, 9, 9.5, 20]}
    dates = (np.datetime64("2024-01-01") + days).astype("M8[ns]")
    assert fit.wear({**columns, "time": dates}).scale == fit.wear({**columns, "time": days}).scale


def gauged(rng, units, visits, shape=0.9, scale=0.03, noise=0.0, step=0.001):
    wear = rng.gamma(shape, scale, (units, visits + 1)) * (np.arange(visits + 1) > 0)
    seen = wear.cumsum(axis=1) + noise * rng.normal(size=wear.shape)
    return {
        "unit": np.repeat(range(units), visits + 1),
        "time": np.tile(range(visits + 1), units),
        "level": step * np.rint(seen.ravel() / step),
    }


GAUGES = {
    "fine": {},
    "coarse": {"step": 0.1},
    "noisy": {"noise": 0.03},
    "coarse and noisy": {"noise": 0.04, "step": 0.1},
}


@pytest.mark.parametrize("gauge", GAUGES)
def test_a_gauges_errors_leave_no_bias(gauge):
    result = fit.wear(gauged(np.random.default_rng(0), 1500, 40, **GAUGES[gauge]))
    assert (result.shape_rate, result.scale) == pytest.approx((0.9, 0.03), 0.06)
    assert result.shape_rate * result.scale == pytest.approx(0.027, 0.015)
    assert result.noise == pytest.approx(GAUGES[gauge].get("noise", 0), 0.03)


@pytest.mark.long
@pytest.mark.parametrize("gauge", GAUGES)
def test_intervals_cover_the_truth_and_false_alarms_are_rare(gauge):
    """Of 100 fits, a true 95% covers fewer than 88 once in a thousand."""
    rng = np.random.default_rng(0)
    fits = [fit.wear(gauged(rng, 10, 30, **GAUGES[gauge])) for _ in range(100)]
    for name, truth in ("shape_rate", 0.9), ("scale", 0.03):
        assert sum(f.intervals[name][0] < truth < f.intervals[name][1] for f in fits) >= 88
    assert sum(bool(f.warnings) for f in fits) <= 6


@pytest.mark.parametrize(
    ("name", "speed"),
    [
        ("coarse_gauge_tiny", 0.025),
        ("coarse_gauge", 0.0263),
        ("noisy", 0.0096),
        ("thickness", 0.0104),
    ],
)
def test_a_file_gives_its_mean_wear_with_no_warning(name, speed):
    result = fit.wear(RECORDS / f"{name}.csv")
    assert result.shape_rate * result.scale == pytest.approx(speed, 0.02)
    assert result.warnings == ()


@pytest.mark.parametrize(
    ("name", "reading", "level"), [("baseline", 6, 1), ("thickness", 10.5, 1.5)]
)
def test_the_failure_level_is_counted_from_new(name, reading, level):
    result = fit.wear(RECORDS / f"{name}.csv", failure_level=reading)
    assert (result.shape_rate, result.scale) == pytest.approx((0.4125, 0.02522), 0.003)
    assert result.failure_level == level
    with pytest.raises(InputError, match="as the gauge would read it"):
        fit.wear(RECORDS / f"{name}.csv", failure_level=2 * result.baseline - reading)


def test_a_baseline_that_the_records_do_not_show_is_asked_for():
    rows = gauged(np.random.default_rng(0), 8, 20)
    later = {name: column[rows["time"] > 3] for name, column in rows.items()}
    assert fit.wear(later, failure_level=2).failure_level == 2
    later["level"] += 1
    with pytest.raises(InputError, match="--baseline"):
        fit.wear(later, failure_level=2)
    assert fit.wear(later, failure_level=2, baseline=1).failure_level == 1


@pytest.mark.parametrize("every", [4, 15])
def test_repairs_are_not_taken_for_noise(every):
    rows = gauged(np.random.default_rng(0), 40, every, shape=2, noise=0.005)
    joined = {**rows, "unit": rows["unit"] // 4, "time": np.arange(len(rows["time"]))}
    apart = fit.wear({**joined, "unit": rows["unit"]})
    result = fit.wear(joined)
    assert result.increments == apart.increments
    assert (result.shape_rate, result.scale) == pytest.approx((apart.shape_rate, apart.scale))


def test_noise_alone_is_no_wear():
    with pytest.raises(InputError, match="beyond their noise"):
        fit.wear(gauged(np.random.default_rng(0), 5, 20, scale=1e-9, noise=0.1))


@pytest.mark.parametrize(
    ("name", "message"), [("accelerating", "speeds up"), ("fast_unit", "unit 6 ")]
)
def test_wear_that_is_not_one_steady_process_gives_a_warning(name, message):
    (warning,) = fit.wear(RECORDS / f"{name}.csv").warnings
    assert message in warning
    assert "waits too long" in warning


def test_a_site_that_wears_faster_is_named_and_can_be_taken_alone():
    rows = gauged(np.random.default_rng(0), 10, 20)
    north = rows["unit"] < 5
    both = {**rows, "level": rows["level"] * (1 + north), "site": np.where(north, "north", "south")}
    assert "--where site=north" in fit.wear(both).warnings[-1]
    alone = fit.wear({name: column[~north] for name, column in rows.items()})
    assert fit.wear(both, where={"site": "south"}).scale == pytest.approx(alone.scale)


def test_the_plot_has_the_band_and_the_failure_level():
    command("fit", "wear", RECORDS / "thickness.csv", "--failure-level", 10, "--plot", "p.svg")
    assert all(label in Path("p.svg").read_text() for label in ("90% band", "failure", "units"))


def test_wear_that_recovers_after_a_rest_is_asked_about_and_fitted():
    with pytest.raises(InputError, match="give --recovers"):
        fit.wear(RECORDS / "recovers_after_rest.csv")
    result = fit.wear(RECORDS / "recovers_after_rest.csv", recovers=True)
    assert result.shape_rate * result.scale == pytest.approx(0.098, abs=0.003)
