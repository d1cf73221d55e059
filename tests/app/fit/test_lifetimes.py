"""The estimates, their intervals and the checks. test_lifetime_records has the reading."""

import numpy as np
import pytest
from scipy import optimize, stats

from maintgym import InputError, fit
from maintgym.fit.lives import nonparametric


@pytest.fixture
def transformers():
    return pytest.importorskip("relife.datasets").load_power_transformer()


@pytest.fixture
def relife():
    return pytest.importorskip("relife.lifetime_models")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["weibull", "gamma", "exponential"])
def test_lifetimes_match_relife_on_its_power_transformers(family, transformers, relife):
    ours = fit.lifetimes(transformers, family)
    peer = getattr(relife, family.title())().fit(
        transformers["time"], event=transformers["event"], entry=transformers["entry"]
    )
    *shape, rate = peer.get_params()
    assert list(ours.distribution.values())[1:] == pytest.approx([*shape, 1 / rate], 2e-3)
    assert ours.chosen.aic == pytest.approx(peer.fitting_results.aic, abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:relife")
def test_kaplan_meier_matches_relife(transformers, relife):
    times, survival = nonparametric.kaplan_meier(fit.lifetimes(transformers)._spells)
    later = transformers["entry"] + 1e-6  # for us, a unit is at risk only after its entry
    peer = relife.KaplanMeier(transformers["time"], event=transformers["event"], entry=later)
    timeline, values = peer.sf()[:2]
    assert survival == pytest.approx(values[np.searchsorted(timeline, times)])


def test_a_complete_lognormal_sample_has_a_closed_form():
    logs = np.random.default_rng(0).normal(12, 0.01, 400)
    result = fit.lifetimes({"time": np.exp(logs)}, "lognormal")
    assert result.distribution == {
        "family": "lognormal",
        "mu": pytest.approx(logs.mean()),
        "sigma": pytest.approx(logs.std(), 1e-5),
    }
    assert np.ptp(result.chosen.intervals["mu"]) == pytest.approx(2 * 1.96 * logs.std() / 20, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("weibull", stats.weibull_min(3, scale=1e5)),
        ("gamma", stats.gamma(3, scale=0.01)),
        ("lognormal", stats.lognorm(0.7)),
    ],
)
def test_aic_finds_the_true_family_under_censoring_and_late_entry(family, law):
    rng = np.random.default_rng(0)
    life, entry = law.rvs(30_000, random_state=rng), law.median() * rng.random(30_000)
    seen = entry + 2 * law.median() * rng.random(30_000)
    columns = {"time": np.minimum(life, seen), "event": life <= seen, "entry": entry}
    result = fit.lifetimes({name: column[life > entry] for name, column in columns.items()})
    assert result.distribution["family"] == family


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": [3, 4], "event": [0, 0]}, "no failures"),
        ({"time": [5, 5, 5]}, "did not converge"),
        ({"time": [1, 2, 9], "event": [0, 0, 1]}, "did not converge"),
        ({"time": [3, -4]}, "line 2.*not an age above 0"),
        ({"time": [3, 4], "entry": [0, 5]}, "line 2, column entry"),
        ({"time": [3, 4], "Censored": [0, 1]}, '--censored "Censored"'),
        ({"time": [3, 4], "status": [0, 1]}, '--event "status"'),
    ],
)
def test_lifetimes_that_cannot_be_fitted_give_no_number(columns, message):
    with pytest.raises(InputError, match=message):
        fit.lifetimes(columns)


def test_other_column_names(transformers):
    expected = fit.lifetimes(transformers).distribution
    columns = {
        "Age": transformers["time"],
        "running": ~transformers["event"],
        "since": transformers["entry"],
    }
    assert (
        fit.lifetimes(columns, time="age", censored="running", entry="since").distribution
        == expected
    )


def test_counts_match_relife_on_the_rows_written_out(relife):
    rng = np.random.default_rng(0)
    time, event, count = 9 * rng.weibull(2, 40), rng.random(40) < 0.5, rng.integers(1, 30, 40)
    ours = fit.lifetimes({"time": time, "event": event, "qty": count}, "weibull").distribution
    shape, rate = relife.Weibull().fit(time.repeat(count), event=event.repeat(count)).get_params()
    assert (ours["shape"], ours["scale"]) == pytest.approx((shape, 1 / rate), 2e-3)


def inspected(rng, lives, gap=3.0, visits=4):
    """Each unit has its own dates of inspection."""
    dates = rng.uniform(0.3 * gap, 1.7 * gap, (len(lives), visits)).cumsum(axis=1)
    last_ok = np.where(dates < lives[:, None], dates, 0).max(axis=1)
    found = np.where(dates >= lives[:, None], dates, np.inf).min(axis=1)
    return {
        "last_ok": last_ok,
        "time": np.where(found < np.inf, found, last_ok),
        "event": found < np.inf,
    }


@pytest.mark.parametrize(
    ("family", "law"),
    [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lognormal", stats.lognorm)],
)
def test_every_kind_of_censoring_matches_scipy(family, law):
    rng = np.random.default_rng(0)
    lives = 10 * rng.weibull(2, 120)
    rows = inspected(rng, lives)
    for name, exact in ("last_ok", lives), ("time", lives), ("event", lives > 0):
        rows[name][:20] = exact[:20]
    lower = np.where(rows["last_ok"] > 0, rows["last_ok"], -np.inf)
    data = stats.CensoredData.interval_censored(
        lower, np.where(rows["event"], rows["time"], np.inf)
    )
    shape, _, scale = law.fit(data, 1.5, floc=0, scale=8)
    expected = [np.log(scale), shape] if family == "lognormal" else [shape, scale]
    ours = fit.lifetimes(rows, family).distribution
    assert list(ours.values())[1:] == pytest.approx(expected, 1e-3)


def test_turnbull_is_isotonic_regression_when_each_unit_is_seen_once():
    rng = np.random.default_rng(0)
    time = rng.integers(1, 20, 300).astype(float)
    failed = 10 * rng.weibull(2, 300) < time
    result = fit.lifetimes({"time": time, "event": np.where(failed, "left", "right")})
    ages, survival = nonparametric.turnbull(result._spells)
    visits, places, units = np.unique(time, return_inverse=True, return_counts=True)
    shares = optimize.isotonic_regression(np.bincount(places, failed) / units, weights=units).x
    assert 1 - survival == pytest.approx(shares[np.searchsorted(visits, ages)], abs=1e-3)


def test_turnbull_is_kaplan_meier_when_every_failure_is_seen():
    rng = np.random.default_rng(0)
    life, entry = 1 + 10 * rng.weibull(2, 200), 6 * rng.random(200) * (np.arange(200) % 2)
    rows = {"time": life, "event": rng.random(200) < 0.7, "entry": entry}
    spells = fit.lifetimes({name: column[life > entry] for name, column in rows.items()})._spells
    assert np.array(nonparametric.turnbull(spells)) == pytest.approx(
        np.array(nonparametric.kaplan_meier(spells)), abs=1e-6
    )


def one_year(rng, shape, units, share):
    lives = 8760 / share ** (1 / shape) * rng.weibull(shape, units)
    return {"time": np.minimum(lives, 8760), "event": lives < 8760}


@pytest.mark.parametrize(("share", "units"), [(0.01, 1000), (0.01, 500), (0.0005, 20_000)])
@pytest.mark.parametrize("shape", [0.4, 1.5, 6])
def test_few_failures_among_many_survivors_converge_in_every_family(shape, share, units):
    rows = one_year(np.random.default_rng(0), shape, units, share)
    result, logs = fit.lifetimes(rows, "weibull"), np.log(rows["time"] / 8760)

    def slope(k):
        """Of the likelihood in the shape, with the scale worked out."""
        return 1 / k + logs[rows["event"]].mean() - np.average(logs, weights=np.exp(k * logs))

    assert result.distribution["shape"] == pytest.approx(optimize.brentq(slope, 0.01, 1000), 1e-4)
    assert len(result.ranking) == 4


DESIGNS = {
    "few failures": lambda rng: one_year(rng, 2, 1000, 0.01) | {"scale": 87_600},
    "inspected": lambda rng: inspected(rng, 10 * rng.weibull(2, 150)) | {"scale": 10},
    "complete": lambda rng: {"time": 10 * rng.weibull(2, 80), "event": [1] * 80, "scale": 10},
}


@pytest.mark.long
@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_cover_the_truth_and_false_alarms_are_rare(design):
    """Of 60 fits, a true 95% covers fewer than 52 three times in a thousand."""
    rng, shapes, scales, alarms = np.random.default_rng(0), 0, 0, 0
    for _ in range(60):
        rows = DESIGNS[design](rng)
        scale, rows["site"] = rows.pop("scale"), rng.integers(3, size=len(rows["time"]))
        result = fit.lifetimes(rows, "weibull")
        shapes += result.chosen.intervals["shape"][0] < 2 < result.chosen.intervals["shape"][1]
        scales += result.chosen.intervals["scale"][0] < scale < result.chosen.intervals["scale"][1]
        alarms += bool(result.warnings)
    assert min(shapes, scales) >= 52
    assert alarms <= 4


@pytest.mark.parametrize(
    "seen", [lambda rng, lives: {"time": lives}, inspected], ids=["exact", "inspected"]
)
def test_early_failures_that_the_curve_misses_give_a_warning(seen):
    rng = np.random.default_rng(0)
    lives = np.where(rng.random(400) < 0.15, rng.uniform(0.5, 2, 400), 10 * rng.weibull(8, 400))
    *_, warning = fit.lifetimes(seen(rng, lives)).warnings
    assert "does not follow the records" in warning
    assert "too late" in warning


def test_a_family_that_overstates_early_failures_says_so():
    lives = np.random.default_rng(0).weibull(4, 100)
    assert "too early" in fit.lifetimes({"time": lives}, "exponential").warnings[0]


def test_a_slight_difference_is_no_alarm_however_many_rows_prove_it():
    site = np.arange(100_000) % 2
    lives = np.random.default_rng(0).weibull(2, len(site)) * (1 + 0.03 * site)
    assert fit.lifetimes({"time": lives, "site": np.array(["north", "south"])[site]}).warnings == ()
