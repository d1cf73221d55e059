"""A benchmark's figures, and a user's own training function in it."""

import csv
import itertools
import math
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import agents, envs, exact
from maintgym.exact.scoring import routes
from maintgym.studies.benchmark import summary
from maintgym.studies.benchmark.summary import Checkpoint
from support import command

TRAINERS = '''
from maintgym import exact


def train(env, seed, report, steps=300):
    """Only the odd seeds end well."""
    best, poor = exact.solve(env), exact.rule(env, "run-to-failure")
    for taken, policy in (steps // 3, best), (2 * steps // 3, poor), (steps, best):
        report(taken, policy)
    return best if seed % 2 else poor


def silent(env, seed):
    return exact.solve(env)


def broken(env, seed):
    return 1 / 0


def forgetful(env, seed):
    env.reset(seed=seed)
'''


@pytest.fixture
def benchmark(monkeypatch, tmp_path):
    Path("trainers.py").write_text(TRAINERS)
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda *options: command("benchmark", "fleet", "--workers", 1, "--algorithm", *options)
    sys.modules.pop("trainers", None)


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    assert summary.interquartile_mean([100, 1, 2, 3, 4, 5, 9, -50]) == 3.5
    assert summary.interquartile_mean([1, 2, 3, 7, 100]) == 4


def test_the_interval_is_that_of_every_resample():
    scores = [0.3, 0.1, 0.8, 0.2, 0.5]
    means = np.sort(list(itertools.product(scores, repeat=5)))[:, 1:4].mean(axis=1)
    # 10,000 resamples place a quantile to within 0.006, at four standard errors.
    for end, level in zip(summary.bootstrap_interval(scores), (0.025, 0.975), strict=True):
        assert np.mean(means < end - 1e-9) - 0.006 <= level <= np.mean(means < end + 1e-9) + 0.006
    assert np.isnan(summary.bootstrap_interval(scores[:2])).all()


def test_a_gap_is_reached_only_if_it_is_kept():
    run = [Checkpoint(10 * n, n, gap) for n, gap in enumerate([0.5, 0.001, 0.02, 0.01, 0.005])]
    assert summary.arrival(run, 0.01)[:2] == (30, 3)
    assert summary.arrival(run, 0.001)[:2] == (math.inf, math.inf)


@pytest.mark.slow
def test_an_own_function_stands_beside_ours(benchmark):
    options = "trainers:train,q-learning", "--seeds", "1-3", "--steps", 3000, "--checkpoints", 1
    own, ours = benchmark(*options, "--json").json["results"]
    poor = exact.evaluate("fleet", exact.rule("fleet", "run-to-failure")).gap
    assert own["gaps"] == pytest.approx({"1": 0, "2": poor, "3": 0}, abs=1e-12)
    assert own["iqm_gap"] == pytest.approx(poor / 3)
    assert [(r["gap"], r["seeds"], r["steps"]) for r in own["reached"]] == [
        (0.01, 2, 3000),
        (0.001, 2, 3000),
    ]
    assert 0 < own["reached"][0]["seconds"] <= own["longest_seconds"]
    assert (ours["algorithm"], ours["optimum"]) == ("q-learning", exact.solve("fleet").cost)

    again = benchmark(*options)
    assert "6 of 6 runs are already" in again.err
    assert all(word in again.out for word in ("trainers:train", "IQM", "time to 0.1%"))
    Path("trainers.py").write_text(TRAINERS + "# changed\n")
    assert "3 of 6 runs are already" in benchmark(*options).err


@pytest.mark.slow
def test_a_function_that_reports_nothing_has_a_time_but_no_steps(benchmark):
    (row,) = benchmark("trainers:silent", "--seeds", 0, "--json").json["results"]
    assert (row["steps"], row["reached"][0]["steps"]) == (None, "nan")
    assert row["reached"][0]["seconds"] == row["longest_seconds"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["trainers:missing"], "no function called missing"),
        (["nowhere:train"], "Cannot import nowhere"),
        (["trainers:silent", "--steps", 5], "unexpected keyword argument 'steps'"),
        (["trainers:broken"], "with seed 0, at line 18: ZeroDivisionError"),
        (["trainers:forgetful"], "Have it return its policy"),
    ],
)
def test_a_faulty_function_is_explained(benchmark, options, message):
    outcome = benchmark(*options)
    assert outcome.code == 2
    assert message in outcome.err


def idle(env, seed):
    return lambda observations: np.zeros(len(observations), int)


def test_the_aggregate_pools_the_tasks_that_all_have():
    def by_seed(env, seed):
        return exact.rule(env, "lot-for-lot", pm_threshold=seed + 1)

    tasks = {"easy": "lot-sizing", "hard": "lot-sizing:hard"}
    result = maintgym.benchmark(tasks, [by_seed, idle], 4, progress=False)
    gaps = [
        exact.evaluate(model, by_seed(model, seed)).gap
        for model in map(envs.LotSizing.preset, ("paper", "hard"))
        for seed in range(4)
    ]
    overall = result.aggregates[0]
    assert overall["iqm_gap"] == pytest.approx(np.sort(gaps)[2:6].mean())
    assert min(gaps) < overall["iqm_gap_interval"][0] < overall["iqm_gap"]
    assert "Over the 2 tasks" in str(result)
    assert summary.aggregates(result.results[1:]) == result.aggregates[1:]


def test_a_table_escapes_names_and_marks_sampled_gaps():
    def lazy(env, seed):
        return exact.tune(env, "do-nothing" if env.model.slug() == "k-out-of-n" else "lot-for-lot")

    tasks = {"=50% of_a&b": "lot-sizing", "[hidden]": envs.KOutOfN.preset(periods=3)}
    result = maintgym.benchmark(tasks, {"my_rule#1": lazy}, 3, table="t.tex", progress=False)
    lines = Path("t.tex").read_text().splitlines()
    assert r"Gap in \% & my\_rule\#1 \\" in lines
    gap = f"{100 * result.results[0]['median_gap']:.2f}"
    assert rf"=50\% of\_a\&b & ${gap}$ {{\scriptsize $[{gap}, {gap}]$}} \\" in lines
    for start in "{[}hidden{]} & $\\le ", "2 tasks & $\\le ":
        assert any(line.startswith(start) and r"^\dagger$" in line for line in lines)
    rows = list(csv.DictReader(result.save_table("t.CSV").open()))
    assert [(row["task"], row["sampled"]) for row in rows] == [
        ("'=50% of_a&b", "False"),
        ("[hidden]", "True"),
        ("2 tasks", "True"),
    ]
    assert float(rows[0]["gap_seed_2"]) == pytest.approx(result.results[0]["gaps"][2])


def test_unlike_tasks_of_one_name_are_numbered_and_a_repeated_one_is_run_once():
    usual, dearer = envs.LotSizing.preset(), envs.LotSizing.preset(pm_cost=900)
    result = maintgym.benchmark([usual, dearer, usual], idle, 1, progress=False)
    assert [row["model"] for row in result.results] == ["lot-sizing", "lot-sizing (2)"]


def test_a_bad_table_is_refused_before_any_training():
    outcome = command("benchmark", "fleet", "--table", "t.xlsx")
    assert "must end in .csv or .tex" in outcome.err
    assert not Path("runs").exists()


def test_a_trainer_can_make_more_of_its_environment():
    model = envs.LotSizing.preset("hard", pm_cost=77)

    def train(env, seed):
        made = gym.make(env.spec), gym.make(env.spec.id), gym.make_vec(env.spec, 3)
        assert [each.unwrapped.model for each in made] == [model] * 3
        assert type(made[2]).__name__ == "MaintenanceVectorEnv"
        return idle(env, seed)

    registered = set(gym.registry)
    maintgym.benchmark(model, train, 1, progress=False)
    assert set(gym.registry) == registered


@pytest.mark.parametrize("as_function", [False, True])
def test_a_trainer_can_return_the_wrappers_that_its_policy_needs(monkeypatch, as_function):
    monkeypatch.setattr(routes, "MOST_WRAPPED", 50)  # the optimum has no regret in any episode

    def wrap(env):
        return gym.wrappers.FrameStackObservation(env, 2)

    def train(env, seed, report):
        best = exact.solve(env).policy
        result = (lambda frames: best(frames[..., -1, :])), wrap if as_function else wrap(env)
        report(5, result)
        return result

    (row,) = maintgym.benchmark("inspection-planning", train, 1, progress=False).results
    assert (row["gaps"], row["exact"], row["curves"]) == ({0: 0}, False, [[[5, 0]]])


def test_a_function_with_other_values_makes_new_runs():
    def rule_at(threshold):
        return lambda env, seed: exact.rule(env, "lot-for-lot", pm_threshold=threshold)

    results = (maintgym.benchmark("lot-sizing", rule_at(k), 1, out="runs") for k in (2, 4))
    assert len({result.results[0]["median_gap"] for result in results}) == 2


@pytest.mark.slow
def test_a_suites_splits_share_one_training_on_its_train_split():
    def train(env, seed):
        with Path("trained").open("a") as file:
            print(env.model, file=file)
        return idle(env, seed)

    # A split is known by its name, so a few members can stand for it.
    splits = maintgym.suite("lot-sizing", "test"), maintgym.suite("lot-sizing", "shifted")
    tasks = [split[:3].replace(name=split.name) for split in splits]
    result = maintgym.benchmark(tasks, train, 1, progress=False)
    assert Path("trained").read_text() == "Suite(lot-sizing@train, 1,000 lot-sizing models)\n"
    expected = [exact.evaluate(task, idle(None, 0)).gap for task in tasks]
    assert [row["median_gap"] for row in result.results] == pytest.approx(expected)
    assert "It was trained on lot-sizing@train." in result.results[1]["notes"]


@pytest.mark.slow
def test_the_command_changes_the_train_split_as_it_does_the_scored_one():
    options = "--algorithm", "rollout", "--steps", 1000, "--seeds", 0, "--set", "cm_cost=900"
    assert command("benchmark", "lot-sizing@test", *options).code == 0
    trained_on = agents.load(next(Path("runs").glob("*.agent"))).model
    assert (len(trained_on), trained_on[0].cm_cost) == (1000, 900)


def costs(*values):
    return maintgym.Suite([envs.LotSizing.preset(pm_cost=value) for value in values])


def test_a_function_is_scored_in_the_coding_that_it_was_trained_in():
    ages, suite = envs.AgeRescheduling.preset(), costs(100, 900)
    own = exact.solve(ages).policy, exact.solve(suite[0]).policy, exact.solve(suite[1]).policy

    def train(env, seed):
        if env.model == ages:
            return lambda seen: own[0](seen)
        return lambda seen: np.where(seen[:, -1] > 0.5, own[2](seen[:, :3]), own[1](seen[:, :3]))

    tasks = [(ages, ages.replace(pm_cost=100)), (suite, costs(700, 900))]
    result = maintgym.benchmark(tasks, train, 1, progress=False)
    expected = exact.evaluate(tasks[0][1], own[0]), exact.evaluate(tasks[1][1], own[2])
    assert [row["median_gap"] for row in result.results] == pytest.approx([e.gap for e in expected])


def test_a_score_on_part_of_a_suite_is_no_gap_and_says_why(monkeypatch):
    monkeypatch.setattr(routes, "MOST_WRAPPED", 60)

    class First(gym.Wrapper):
        def reset(self, seed=None, options=None):
            return self.env.reset(seed=seed, options={"member": 0})

    result = maintgym.benchmark(costs(1, 9), lambda env, seed: (lambda seen: 0, First), 1)
    assert math.isnan(result.results[0]["median_gap"])
    for text in (
        str(result),
        result.save_table("t.csv").read_text(),
        result.save_table("t.tex").read_text(),
    ):
        assert "Only 1 of the 2 members" in text


def test_a_test_split_is_never_trained_on_by_mistake():
    test = maintgym.suite("k-out-of-n", "test")
    for altered in test[:2], test.replace(observation="signals"):
        with pytest.raises(maintgym.InputError, match="must not be trained on"):
            maintgym.benchmark(altered, idle)
    with pytest.raises(maintgym.InputError, match="for one task"):
        maintgym.benchmark((costs(1, 2), costs(3, 4)), idle)
