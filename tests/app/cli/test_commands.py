import csv
import json
import math
import re
from pathlib import Path

import gymnasium as gym
import pytest

from maintgym import envs, exact
from support import command, every_solved_model


@pytest.mark.slow
def test_the_demo_in_a_folder_with_its_own_envs_and_agents(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())  # as `python -m maintgym` has it
    for folder in ("envs", "agents"):
        Path(folder).mkdir()
        Path(folder, "__init__.py").write_text("raise RuntimeError")
    outcome = command("compare", "lot-sizing", "--train", "ppo", "--steps", 2000, "--episodes", 500)
    assert outcome.code == 0
    assert [line.split()[0] for line in outcome.out.splitlines()[4:8]] == [
        "optimum",
        "separate",
        "lot-for-lot",
        "ppo",
    ]
    assert Path("lot-sizing-policy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@every_solved_model
def test_every_model_goes_through_every_command(name):
    assert command("init", name, "m.toml").code == 0
    best = command("solve", "m.toml", "--json", "--plot", "best.png").json
    assert best["cost"] == exact.solve(name).cost
    assert best["words"]
    trained = command(
        "train",
        "m.toml",
        "--algorithm",
        "q-learning",
        "--steps",
        20_000,
        "--setting",
        "rounds=200",
        "--out",
        "q.agent",
        "--json",
    ).json
    run = command("simulate", name, "--agent", "q.agent", "--episodes", 5000, "--json").json
    assert abs(run["cost"] - trained["cost"]) <= 4 * run["stderr"]
    regret = command("regret", name, "--agent", "q.agent", "--plot", "regret.png", "--json").json
    assert regret["gap"] == trained["gap"]
    rows = command(
        "compare", name, "--agent", "q.agent", "--episodes", 500, "--report", "r.html", "--json"
    ).json["rows"]
    assert [row["name"] for row in rows] == ["optimum", *exact.rules(name), "q.agent"]
    page = Path("r.html").read_text()
    for heading in (
        "The policy",
        "Cost by kind",
        "worst 5%",
        "A sample run",
        "Learning curve",
        "q.agent loses",
    ):
        assert heading in page


def test_list_names_every_model():
    registered = [name for name in gym.registry if name.startswith("maintgym/")]
    built_in = [name for name in registered if name[9:-3] in envs.__all__]
    built_in.remove("maintgym/Tabular-v0")  # it has no preset to list
    assert len(built_in) == 8
    assert [model["id"] for model in command("list", "--json").json["models"]] == built_in
    assert re.findall(r"maintgym/\w+-v0", command("list").out) == built_in


def test_set_reaches_into_distributions_and_infinity_survives_json():
    result = command(
        "solve", "age-rescheduling", "--set", "lifetime.shape=1", "--rule", "retry", "--json"
    ).json
    assert (result["cost"], result["parameters"]["first_attempt"]) == (pytest.approx(20), "inf")


def test_a_plan_can_be_given_as_it_is_printed():
    result = command(
        "solve",
        "inspection-planning",
        "--rule",
        "fixed-plan",
        "--parameter",
        "plan=101111",
        "--json",
    )
    assert result.json["cost"] == pytest.approx(11408.9484)


def test_actual_scores_the_plan_on_another_machine():
    rows = command(
        "compare", "three-state-age", "--actual", "shift.scale=80", "--episodes", 500, "--json"
    ).json["rows"]
    assert rows[-1]["name"] == "as planned"
    assert rows[-1]["cost"] > rows[0]["cost"] > exact.solve("three-state-age").cost


@pytest.mark.slow
def test_sweep_gives_a_table_a_csv_and_a_plot():
    arguments = "--vary", "cm_cost=400:2000:3", "--vary", "availability=0.5,1", "--workers", 1
    outcome = command("sweep", "age-rescheduling", *arguments, "--csv", "s.csv", "--plot", "s.svg")
    rows = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert len(rows) == 6 * 5
    assert float(rows[-4]["first_attempt"]) == pytest.approx(16.82, abs=0.01)
    assert "first_attempt 16.82" in outcome.out
    assert "<svg" in Path("s.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve lotsizing", "Did you mean 'lot-sizing'"),
        ("solve lot-sizing --preset hrad", "Did you mean 'hard'"),
        ("solve lot-sizing --set pm_cots=1", "Did you mean 'pm_cost'"),
        ("solve lot-sizing --set pm_cost=nan", "pm_cost: should be a finite number"),
        ("solve lot-sizing --set pm_cost", "--set takes NAME=VALUE"),
        ("solve lot-sizing --set pm_cost.x=1", "not a distribution"),
        ("solve lot-sizing --plot a.bmp", "picture format"),
        ("solve missing.toml", "Cannot read missing.toml"),
        ("solve fleet --preset large", "too large to solve"),
        ("simulate lot-sizing --episodes 1", "episodes must be at least 2"),
        ("simulate lot-sizing --seed -1", "seed must be at least 0"),
        ("train lot-sizing --out .", "Cannot write"),
        ("train lot-sizing --setting seed=1", "not a learner's setting"),
        ("solve lot-sizing --rule separate --parameter name=1", "Unknown parameter"),
        ("solve lot-sizing --set self=1", "Unknown LotSizing field"),
        ("solve lot-sizing --set pm_cost=true", "cannot be true or false"),
        ("solve lot-sizing --plot /", "Cannot write"),
        ("init fleet " + "x" * 300, "too long"),
        ("regret lot-sizing", "--rule NAME or --agent FILE"),
        ("sweep lot-sizing --vary pm_cost=1:2:1e9", "at most 10,000"),
        ("sweep lot-sizing --vary pm_cost=1,-1", "pm_cost"),
        ("benchmark lot-sizing --seeds x", "--seeds takes"),
        ("benchmark lot-sizing --algorithm sac", "nothing to train"),
        ("reproduce nobody", "Unknown paper"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, message):
    code, out, err = command(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(Path().iterdir())


def test_a_missing_argument_is_named():
    code, _, err = command("solve")
    assert (code, err.splitlines()[-1]) == (2, "Error: Missing argument 'MODEL'.")


@pytest.mark.slow
def test_an_agent_is_kept_where_nothing_can_be_solved():
    huge = "--set", "demand=[20,200000]", "--set", "initial_inventory=200000"
    trained = command("train", "lot-sizing", *huge, "--steps", 100, "--json").json
    assert (trained["exact"], trained["gap"]) == (False, "nan")
    assert Path(trained["file"]).exists()


def test_nothing_is_overwritten_unasked():
    Path("lot-sizing.toml").write_text("mine")
    Path("lot-sizing-q-learning.agent").write_text("mine")
    assert "--force" in command("init", "lot-sizing").err
    saved = json.loads(
        command("train", "lot-sizing", "--algorithm", "q-learning", "--steps", 100, "--json").out
    )
    assert saved["file"] == "lot-sizing-q-learning-2.agent"
    assert (
        Path("lot-sizing.toml").read_text()
        == Path("lot-sizing-q-learning.agent").read_text()
        == "mine"
    )


@pytest.mark.parametrize("name", ["lot-sizing", "inspection-planning", "condition-rescheduling"])
def test_solve_leads_with_the_cost_and_the_first_action(name):
    brief, whole = command("solve", name).out, command("solve", name, "--policy").out
    assert len(brief.split()) < 100 < len(whole.split())
    assert brief.splitlines()[0] == whole.splitlines()[0]
    assert f" {exact.solve(name).cost:.8g} (" in brief.splitlines()[0]
    assert brief.splitlines()[2].startswith(("Period 1.", "First inspect"))


def test_a_current_policy_that_ticks_would_round_says_what_it_really_costs():
    words = "compare age-rescheduling --set availability=1 --set tick=10 --episodes 100 --current"
    printed = command(*words.split(), "retry", "--parameter", "first_attempt=44").out
    # Age replacement of a Weibull(2, 50) at 44: (200 S + 1000 (1 - S)) / the integral of S.
    alive = math.exp(-((44 / 50) ** 2))
    rate = (200 * alive + 1000 * (1 - alive)) / (25 * math.sqrt(math.pi) * math.erf(44 / 50))
    assert f"At its own times it costs {rate:.6g}." in printed
    assert "retry" not in printed
    assert "own times" not in command(*words.split(), "retry", "--parameter=first_attempt=40").out
