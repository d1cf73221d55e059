import numpy as np
import pytest

from maintgym import InputError, exact, simulate
from maintgym.envs import AgeRescheduling, LotSizing, ThreeStateAge


@pytest.mark.slow
@pytest.mark.parametrize("model", [AgeRescheduling.preset(), ThreeStateAge.preset("hard")])
def test_intervals_cover_the_exact_rate_95_times_in_100(model):
    best = exact.solve(model)
    intervals = [simulate(model, best, 1000, seed).interval for seed in range(200)]
    # A binomial count of 200 at 95% is outside this range less than once in a thousand.
    assert 179 <= sum(low <= best.cost <= high for low, high in intervals) <= 198


def test_the_summary_is_that_of_the_episodes():
    run = simulate("lot-sizing", exact.solve("lot-sizing"), 10_000)
    costs = np.sort(run.episode_costs)
    assert (run.episodes, run.steps) == (10_000, 100_000)
    assert run.cost == pytest.approx(costs.mean()) == sum(run.by_kind.values())
    assert run.stderr == pytest.approx(costs.std(ddof=1) / 100)
    assert run.quantiles[0.5] == np.median(costs)
    assert run.worst_mean == pytest.approx(costs[-500:].mean())


def test_policies_meet_the_same_draws():
    model = AgeRescheduling.preset(availability=1)
    early, late = (exact.rule(model, "retry", first_attempt=age) for age in (20, 30))
    failed_early, failed_late = (
        simulate(model, p, 9000).episode_costs == 1000 for p in (early, late)
    )
    assert failed_late[failed_early].all()
    assert failed_late.sum() > failed_early.sum() > 0


def test_a_policy_with_memory_is_told_where_episodes_start():
    class Counter:
        """Does PM in every third period, by counting rather than looking."""

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            count = np.where(episode_start, 0, (0 if state is None else state) + 1)
            return model.action(pm=count % 3 == 2), count

    model = LotSizing.preset()
    looking = lambda seen: model.action(pm=model.read(seen).period % 3 == 2)  # noqa: E731
    assert simulate(model, Counter(), 9000) == simulate(model, looking, 9000)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen: np.full(len(seen), 99), "action 99 is outside"),
        (lambda seen: np.zeros(3), "actions have shape"),
        (lambda seen: np.ones((len(seen), 42)), "sum to 42"),
        (lambda seen: np.full((len(seen), 42), np.nan), "numbers from 0 to 1"),
        ("optimal", "policy must be"),
    ],
)
def test_a_bad_policy_is_explained(policy, message):
    for score in (simulate, exact.evaluate):
        with pytest.raises(InputError, match=message):
            score("lot-sizing", policy)
