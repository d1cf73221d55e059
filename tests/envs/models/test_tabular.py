"""A table as a model: its fields, its environments, and all else that serves a model."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import sparse

import maintgym
from maintgym import InputError, TooLargeError, agents, exact
from maintgym.envs import Tabular
from support import command
from support.own_envs import Bottler, Kiln

ID = "maintgym/Tabular-v0"
WAIT = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
REPLACE = [[1, 0, 0]] * 3
FIELDS = {"transitions": [WAIT, REPLACE], "costs": [[0, 5], [1, 5], [9, 8]], "periods": 12}


@pytest.fixture(scope="module")
def bottler():
    return maintgym.tabulate(Bottler(), discount=0.8)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"transitions": WAIT}, "matrix of shape"),
        ({"transitions": np.swapaxes([WAIT, REPLACE], 0, 1)}, "swapaxes"),
        ({"transitions": [WAIT, np.eye(2)]}, "the same states"),
        ({"transitions": [WAIT, np.eye(3) / 2]}, "not sum to 1 for state 0 and action 1"),
        ({"transitions": [WAIT, [[2, -1, 0]] * 3]}, "below 0"),
        ({"transitions": "P.csv"}, "must be an array of numbers"),
        ({"costs": [[0, 1, 9], [5, 5, 8]]}, "a row for each of the 3 states"),
        ({"costs": [[0, 5], [1, np.nan], [9, 8]]}, "no finite number for state 1 and action 1"),
        ({"initial": 3}, "initial must be a state from 0 to 2"),
        ({"initial": [0.5, 0.1, 0]}, "sum to 1"),
        ({"terminal": [0]}, "state 0, which is terminal"),
        ({"terminal": [0, 0, 1]}, "looks like flags"),
        ({"allowed": [[1, 1], [0, 0], [1, 1]]}, "no action for state 1"),
        ({"periods": 0}, "periods"),
        ({"discount": 1.5}, "discount must be above 0"),
        ({"average": True}, "Leave out periods"),
        ({"durations": 2}, "durations are for average=True"),
        ({"periods": None, "average": True, "terminal": [2]}, "every policy must reach one"),
    ],
)
def test_a_bad_field_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        Tabular(**FIELDS | fields)


def test_a_table_past_the_limit_is_refused_before_it_is_read():
    with pytest.raises(TooLargeError, match="16,777,216 states"):
        Tabular([sparse.coo_array((10**8, 10**8))], costs=0)


def test_dense_and_sparse_matrices_make_one_model_that_later_edits_leave_alone():
    costs = np.array(FIELDS["costs"], float)
    model = Tabular([sparse.coo_matrix(WAIT), sparse.csc_array(REPLACE)], costs, periods=12)
    costs[:] = 0
    assert model == Tabular(**FIELDS) != model.replace(periods=11)
    assert hash(model) == hash(Tabular(**FIELDS))


def test_a_model_survives_json_and_pickle(bottler):
    for model in Tabular(**FIELDS), bottler:
        assert Tabular(**json.loads(json.dumps(model.to_dict(), allow_nan=False))) == model
        assert pickle.loads(pickle.dumps(model)) == model


def test_new_costs_replace_those_of_each_outcome(bottler):
    doubled = bottler.replace(costs=2 * bottler.costs)
    assert exact.solve(doubled).cost == pytest.approx(2 * exact.solve(bottler).cost)


def test_gym_makes_it_from_a_model_or_from_fields():
    for env in gym.make(ID, model=Tabular(**FIELDS)), gym.make(ID, **FIELDS, allowed=True):
        assert env.observation_space == gym.spaces.MultiDiscrete([13, 3])
        assert env.reset(seed=0, options={"state": {"state": 2, "period": 11}})[0].tolist() == [
            11,
            2,
        ]
        seen, reward, terminated, *_ = env.step(1)
        assert (seen.tolist(), reward, terminated) == ([12, 0], -8, True)


def test_both_environments_have_the_users_own_spaces(bottler):
    env = gym.make(ID, model=bottler)
    assert env.observation_space == bottler.observation_space() == Bottler.observation_space
    assert env.action_space == Bottler.action_space
    check_env(env.unwrapped, skip_render_check=True)

    vector = gym.make_vec(ID, 5, model=bottler, max_episode_steps=1, autoreset_mode="SameStep")
    seen, _ = vector.reset(seed=0)
    seen, *_, infos = vector.step(exact.solve(bottler).policy(seen))
    assert seen in vector.observation_space
    assert infos["final_obs"][4] in Bottler.observation_space


def test_a_policy_is_played_in_either_environment_and_through_wrappers(bottler):
    def policy(observation):
        return [2 * (observation["stock"] < 2), observation["worn"]]

    gap = exact.evaluate(bottler, policy).gap
    single = gym.make(ID, model=bottler)
    for env in single, gym.Wrapper(single), gym.make_vec(ID, 8, model=bottler):
        asked = policy if isinstance(env, gym.Env) else lambda seen: np.transpose(policy(seen))
        played = maintgym.play(env, asked, episodes=30)
        assert played.gap == pytest.approx(gap, abs=4 * played.gap_stderr)
        assert maintgym.play(env, exact.solve(bottler), episodes=8).gap == 0


def test_stable_baselines_trains_on_it_and_its_agent_is_scored_as_it_plays(bottler):
    from stable_baselines3 import PPO

    from support.wrappers import played_by_hand

    vector = agents.SB3VecEnv(gym.make_vec(ID, 4, model=bottler))
    agent = PPO("MultiInputPolicy", vector, n_steps=64, seed=0).learn(256)
    actions = {
        (stock, worn): agent.predict({"stock": stock, "worn": worn}, deterministic=True)[0]
        for stock in range(7)
        for worn in range(2)
    }
    short = bottler.replace(discount=1, periods=5)
    env = gym.wrappers.TimeLimit(Bottler(), 5)
    cost, stderr = played_by_hand(env, lambda seen: actions[seen["stock"], seen["worn"]], 400)
    assert exact.evaluate(short, agent, made_for=short).cost == pytest.approx(cost, abs=4 * stderr)


@pytest.mark.parametrize("algorithm", ["q-learning", "rollout"])
@pytest.mark.long
def test_a_learner_comes_near_the_optimum_and_plays_the_users_environment(algorithm, bottler):
    kiln = maintgym.tabulate(Kiln(), average=True, duration="days")
    for model, env in (bottler, Bottler()), (kiln, Kiln()):
        agent = agents.train(model, algorithm, 300_000, progress=False)
        assert exact.evaluate(model, agent).gap < 0.03
        stored = agents.load(agent.save("own.agent"))
        assert stored.model == model
        assert stored(env.reset(seed=0)[0]) in env.action_space


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
def test_a_deep_learner_trains_on_it(algorithm):
    model = Tabular(**FIELDS)
    agent = agents.train(model, algorithm, 2000, progress=False)
    assert agent([0, 2]) in (0, 1)
    assert exact.evaluate(model, agent).excess >= 0


def test_benchmark_and_sweep_take_it():
    model = Tabular(**FIELDS)
    table = maintgym.benchmark([model], ["q-learning"], seeds=[0], steps=50_000, workers=1)
    assert table.to_dict()["results"][0]["median_gap"] < 0.03
    rows = maintgym.sweep(model, {"periods": [1, 2]}, workers=1).rows
    assert [row["cost"] for row in rows] == pytest.approx([0, 0.3])


def test_the_commands_take_a_model_that_a_module_holds(bottler, monkeypatch):
    monkeypatch.setattr("support.bottler", bottler, raising=False)
    optimum = exact.solve(bottler).cost
    assert "Stock 0, worn 0: take action [3 0]." in command("solve", "support:bottler").out
    assert "take action" in command("solve", "support:bottler", "--policy").out
    run = command("simulate", "support:bottler", "--episodes", 500, "--json").json
    assert run["cost"] == pytest.approx(optimum, abs=4 * run["stderr"])
    training = "--algorithm q-learning --steps 500 --out q.agent"
    assert command("train", "support:bottler", *training.split()).code == 0
    assert "should take action" in command("regret", "support:bottler", "--agent", "q.agent").out
    options = "--agent q.agent --episodes 100 --plot policy.png --report page.html --json"
    rows = command("compare", "support:bottler", *options.split()).json["rows"]
    assert [row["excess"] for row in rows] == pytest.approx(
        [0, rows[1]["cost"] - optimum], abs=1e-6
    )
    assert "take action" in Path("page.html").read_text()


def test_a_suite_of_tables_is_refused():
    with pytest.raises(InputError, match="Score each in turn"):
        maintgym.Suite([Tabular(**FIELDS)])
