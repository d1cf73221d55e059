import numpy as np
import pytest
from scipy.linalg import expm

from maintgym import InputError, fit
from support import RECORDS

RATES = np.array([[-0.05, 0.04, 0.01, 0], [0, -0.08, 0.06, 0.02], [0, 0, -0.1, 0.1], [0, 0, 0, 0]])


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


def test_a_repair_may_share_its_failures_time():
    records = {"unit": [1] * 6, "time": [0, 1, 2, 2, 3, 4], "state": [0, 0, 0, 1, 0, 0]}
    assert fit.states(records, "probabilities").matrix[0] == pytest.approx([3 / 4, 1 / 4])


def logged(rng, units, stay=lambda rng, mean: rng.exponential(mean)):
    """Inspections every 6, and each failure when it happens."""
    rows = []
    for unit in range(units):
        state, clock = 0, 0.0
        while state < 3:
            leaves = clock + stay(rng, -1 / RATES[state, state])
            rows += [(unit, time, state) for time in np.arange(6 * np.ceil(clock / 6), leaves, 6)]
            state, clock = rng.choice(4, p=RATES[state].clip(0) / -RATES[state, state]), leaves
        rows.append((unit, clock, 3))
    return dict(zip(("unit", "time", "state"), np.transpose(rows), strict=True))


def test_failures_logged_as_they_happened():
    path = RECORDS / "exact_failure_times.csv"
    assert "--exact-failures" in fit.states(path).warnings[0]
    result = fit.states(path, exact_failures=True)
    rates = np.array(result.matrix)
    assert rates[np.triu_indices(3, 1)] == pytest.approx([0.105311, 0.011005, 0.213013], 1e-4)
    assert result.warnings == ()
    steps = fit.states(path, "probabilities", step=6, exact_failures=True)
    assert np.array(steps.matrix) == pytest.approx(expm(6 * rates))
    with pytest.raises(InputError, match="--exact-failures"):
        fit.states(path, "probabilities", step=6)


def test_failures_found_at_inspections_are_not_exact():
    records = inspections(np.random.default_rng(0), np.full((60, 12), 6.0))
    assert "Leave out --exact-failures" in fit.states(records, exact_failures=True).warnings[0]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["rates", "probabilities", "exact"])
def test_intervals_cover_the_truth_and_false_alarms_are_rare(kind):
    rng, covered, alarms = np.random.default_rng(0), [], 0
    truth = expm(6 * RATES) if kind == "probabilities" else RATES
    for _ in range(50):
        if kind == "exact":
            result = fit.states(logged(rng, 80), exact_failures=True)
        else:
            result = fit.states(inspections(rng, np.full((80, 10), 6.0)), kind, step=6)
        limits = zip(result.intervals.values(), truth[np.triu_indices(4, 1)], strict=True)
        covered += [low <= value <= high for (low, high), value in limits]
        alarms += bool(result.warnings)
    assert 0.91 < np.mean(covered) < 0.99
    assert alarms <= 4


def test_a_jump_that_two_moves_between_inspections_can_explain_may_have_no_rate():
    """The true rate from 0 to 3 is 0. Of 100 fits, about 2.5 should rule that out."""
    rng = np.random.default_rng(0)
    fits = [fit.states(inspections(rng, np.full((80, 10), 6.0))) for _ in range(100)]
    assert sum(each.matrix[0][3] > 0 for each in fits) > 20
    assert sum(each.intervals["0 to 3"][0] > 0 for each in fits) <= 6


def test_stays_that_age_give_a_warning():
    records = logged(np.random.default_rng(0), 100, lambda rng, mean: rng.gamma(5, mean / 5))
    assert "has no memory" in fit.states(records, exact_failures=True).warnings[0]


def test_a_site_that_wears_faster_is_named_and_can_be_taken_alone():
    records = inspections(np.random.default_rng(0), np.full((200, 10), 6.0))
    north = records["unit"] < 100
    both = {**records, "time": records["time"] / (1 + north), "site": np.where(north, "N", "S")}
    assert "--where site=N" in fit.states(both).warnings[-1]
    alone = fit.states({name: column[~north] for name, column in records.items()})
    assert fit.states(both, where="site=S").matrix == alone.matrix


def test_a_rating_that_falls_points_to_order():
    with pytest.raises(InputError, match="--order 5,4,3,2,1"):
        fit.states(RECORDS / "rating_falls.csv")
    assert fit.states(RECORDS / "rating_falls.csv", order="5,4,3,2,1").labels[-1] == "1"


def test_states_may_have_a_column_for_each_year():
    rates = fit.states(RECORDS / "years_as_columns.csv", unit="site").matrix
    assert [*rates[0][1:], rates[1][2]] == pytest.approx([0.2749, 0, 0.1041], abs=1e-4)


@pytest.mark.parametrize("heading", ["Y{}", "Year {}", "state_{}", "{} rating"])
def test_a_year_in_a_heading_may_have_words_around_it(heading, tmp_path):
    header, body = (RECORDS / "years_as_columns.csv").read_text().split("\n", 1)
    years, path = header.split(",")[1:], tmp_path / "years.csv"
    path.write_text(",".join(["site", *map(heading.format, years)]) + f"\n{body}")
    rates = fit.states(path, unit="site").matrix
    assert [*rates[0][1:], rates[1][2]] == pytest.approx([0.2749, 0, 0.1041], abs=1e-4)
    two = {name.format(year): [1, 2] for name in (heading, "cost {}") for year in years}
    with pytest.raises(InputError, match="or 'cost 2011'"):
        fit.states({"unit": ["a", "b"], **two})
