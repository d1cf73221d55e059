import json
from pathlib import Path

import gymnasium as gym
import pytest

from maintgym import InputError, exact, load_scenario, scenarios
from maintgym.envs import LotSizing
from support import ROOT, every_case

HEAD = 'version = 1\nmodel = "lot-sizing"\npreset = "paper"\n'
STORED = ROOT / "tests" / "stored"


def written(content, name="s.toml", **options):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(content, **options)
    return name


@every_case
def test_the_template_reads_back_as_its_model(case):
    path = written(scenarios.template(case.model))
    env = gym.make(case.id, scenario=path, **case.rate)
    assert load_scenario(path) == env.unwrapped.model == case.model


def test_random_demand_and_imperfect_pm_read_back():
    model = LotSizing.preset(
        demand=[3, {"family": "poisson", "mean": 2}, {1: 0.5, 4: 0.5}],
        pm_transitions=[[1] + [0] * 6] * 7,
    )
    assert load_scenario(written(scenarios.template(model))) == model


def test_scenarios_of_every_released_format_still_give_their_optimum():
    costs = json.loads((STORED / "costs.json").read_text())
    for path in STORED.glob("*.toml"):
        assert exact.solve(path).cost == pytest.approx(costs.pop(path.name), 1e-5)
    assert not [name for name in costs if name.endswith(".toml")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_demand_comes_from_a_column_beside_the_scenario(encoding):
    written("Plan für März\n\nWeek;Units\n1;5\n2;8\n", "plant/d.csv", encoding=encoding)
    fields = '# é\n[fields]\ndemand = { file = "d.csv", column = "units" }'
    assert load_scenario(
        written(HEAD + fields, "plant/s.toml", encoding=encoding, newline="\r\n")
    ).demand == (5, 8)


def test_a_gap_in_a_lone_column_of_demand_is_not_closed_up():
    written("units\n5\n\n8\n4\n", "d.csv")
    with pytest.raises(InputError, match="line 3 is blank"):
        load_scenario(written(HEAD + '[fields]\ndemand = { file = "d.csv", column = "units" }'))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version = = 1", "not valid TOML.*line 1"),
        ('model = "fleet"', "must begin with version = 1"),
        ('version = 5\nmodel = "fleet"', "Upgrade maintgym"),
        (HEAD + "pm_cost = 3", r"go under \[fields\]"),
        (HEAD + "[fields]\npm_cost = -3", "s.toml: LotSizing: pm_cost"),
        (HEAD + '[fields]\ndemand = { file = "none.csv" }', "Cannot read none.csv"),
        ('version = 1\nmodel = "lot-sizing"', "demand: is missing"),
    ],
)
def test_a_bad_scenario_is_explained(content, message):
    with pytest.raises(InputError, match=message):
        load_scenario(written(content))


def test_an_update_keeps_comments_and_a_failed_one_keeps_everything():
    path = Path(written(HEAD + "[fields]\n# our quote\npm_cost = 3  # per visit\n"))
    path.chmod(0o600)
    Path("link.toml").symlink_to(path)
    scenarios.update("link.toml", {"pm_cost": 4.5, "transitions": [[0.9, 0.1], [0, 1]]})
    before = path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    assert "# our quote\npm_cost = 4.5  # per visit" in before
    assert load_scenario(path).transitions == ((0.9, 0.1), (0, 1))
    with pytest.raises(InputError, match="initial_state"):
        scenarios.update(path, {"initial_state": 5})
    assert path.read_text() == before
