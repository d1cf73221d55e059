from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from maintgym import InputError, fit, load_scenario
from support import ROOT, command

DATA = ROOT / "examples" / "data"
RATES = np.array([[-0.05, 0.04, 0.01, 0], [0, -0.08, 0.06, 0.02], [0, 0, -0.1, 0.1], [0, 0, 0, 0]])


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
    times, survival = fit.lifetimes(transformers)._lives.kaplan_meier()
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


def inspections(rng, gaps):
    times, jumps = (
        gaps.cumsum(axis=1) - gaps[:, :1],
        RATES[:3] / -RATES.diagonal()[:3, None] + np.eye(3, 4),
    )
    states = np.zeros(gaps.shape, int)
    for unit, row in enumerate(times):
        state = clock = 0
        while state < 3:
            clock += rng.exponential(-1 / RATES[state, state])
            states[unit, row >= clock] = state = rng.choice(4, p=jumps[state])
    return {
        "unit": np.repeat(range(len(gaps)), gaps.shape[1]),
        "time": times.ravel(),
        "state": states.ravel(),
    }


@pytest.mark.slow
def test_rates_are_recovered_from_uneven_inspections():
    rng = np.random.default_rng(0)
    result = fit.states(inspections(rng, rng.uniform(1, 20, (5000, 8))))
    assert np.array(result.matrix) == pytest.approx(RATES, abs=0.005)


def test_probabilities_are_recovered_when_steps_are_skipped():
    rng = np.random.default_rng(0)
    records = inspections(rng, 5.0 * rng.integers(1, 4, (5000, 8)))
    assert np.array(fit.states(records, "probabilities", step=5).matrix) == pytest.approx(
        expm(5 * RATES), abs=0.015
    )
    with pytest.raises(InputError, match="whole number of steps of 2"):
        fit.states(records, "probabilities", step=2)


def test_two_states_have_a_closed_form():
    records = {
        "unit": [1] * 9,
        "time": range(0, 18, 2),
        "state": ["ok", "ok", "ok", "Broken", "ok", "ok", "ok", "ok", "broken"],
    }
    assert fit.states(records, order=["ok", "broken"]).matrix[0][1] == pytest.approx(
        -np.log(5 / 7) / 2, 1e-4
    )
    assert fit.states(records, "probabilities", step=2, order="ok,broken").matrix[
        0
    ] == pytest.approx([5 / 7, 2 / 7])


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([0, 0, 0], "no failures"),
        ([0, 0, 2], "never follows a unit on from state 1"),
        ([0, 1, 2], "did not converge"),
        (["a"] * 3, "--order"),
    ],
)
def test_states_that_cannot_be_fitted_give_no_number(states, message):
    with pytest.raises(InputError, match=message):
        fit.states({"unit": [1] * 3, "time": [0, 1, 2], "state": states})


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

    before = Path("fleet.toml").read_text()
    outcome = command("fit", "wear", DATA / "wear.csv", "--into", "fleet.toml")
    assert (outcome.code, Path("fleet.toml").read_text()) == (2, before)
    assert "shape_rate" in outcome.out


def test_numpy_dates_are_days_at_any_precision():
    days, columns = np.array([0, 3, 8, 9, 15]), {"unit": [1] * 5, "level": [0, 2, 9, 9.5, 20]}
    dates = (np.datetime64("2024-01-01") + days).astype("M8[ns]")
    assert fit.wear({**columns, "time": dates}).scale == fit.wear({**columns, "time": days}).scale


def test_a_repair_may_share_its_failures_time():
    records = {"unit": [1] * 6, "time": [0, 1, 2, 2, 3, 4], "state": [0, 0, 0, 1, 0, 0]}
    assert fit.states(records, "probabilities").matrix[0] == pytest.approx([3 / 4, 1 / 4])
