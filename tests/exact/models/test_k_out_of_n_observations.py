"""KOutOfN with only its signals observed, and with its true state observed."""

import itertools
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import InputError, agents, exact
from maintgym.envs import KOutOfN
from support import assert_simulation_agrees, command

ID = "maintgym/KOutOfN-v0"
SYSTEMS = {
    "endless": KOutOfN.preset("2-of-2", setup_cost=3),
    "seen": KOutOfN.preset("2-of-5", components=2, periods=8),
    "unlike": KOutOfN(
        components=2,
        required=2,
        transitions=[[[0.8, 0.2], [0, 1]], [[0.7, 0.2, 0.1], [0, 0.6, 0.4], [0, 0, 1]]],
        inspection=[[[0.9, 0.1], [0.2, 0.8]], [[0.8, 0.2], [0.5, 0.5], [0, 1]]],
        initial_belief=[[0.9, 0.1], [0.5, 0.5, 0]],
        repair_success=0.8,
        repair_cost=[20, 35],
        inspection_cost=2,
        failure_cost=100,
        periods=6,
        actions="discrete",
    ),
}
every_system = pytest.mark.parametrize("model", SYSTEMS.values(), ids=SYSTEMS)


@every_system
def test_only_the_observation_differs(model):
    kinds = "beliefs", "signals", "state"
    each = [
        gym.make_vec(ID, 40, reveal=True, **model.to_dict() | {"observation": k}) for k in kinds
    ]
    first = [env.reset(seed=0)[0] for env in each]
    assert not each[1].model.read(first[1]).seen.any()
    each[0].action_space.seed(0)
    for _ in range(5):
        actions = each[0].action_space.sample()
        beliefs, signals, state = (env.step(actions) for env in each)
        assert np.array_equal(beliefs[1], signals[1])
        wear, heard = beliefs[-1]["wear"], beliefs[-1]["signals"]
        assert np.array_equal(each[2].model.read(state[0]).wear, wear)

        seen, chosen = each[1].model.read(signals[0]).seen, model.decision(actions)
        count = model.signal_probabilities.shape[2]
        assert np.array_equal(seen[..., :3], np.eye(3)[chosen.repair + 2 * chosen.inspect])
        assert np.array_equal(seen[..., 3 : 3 + count], heard[..., None] == np.arange(count))
        failed = (wear == max(model.states) - 1) & ~chosen.inspect
        assert np.array_equal(seen[..., 3 + count :].any(axis=-1), failed & model.failures_seen)


@every_system
def test_our_policies_filter_for_themselves(model):
    signals = model.replace(observation="signals")
    assert exact.bound(signals) == exact.bound(model)
    given = {"repair_at": 0.3, "inspect_at": 0.1}, {"interval": 2, "inspected": 1, "threshold": 1}
    for find in (
        exact.solve,
        lambda of: exact.rule(of, "threshold", **given[0]),
        lambda of: exact.rule(of, "inspect-and-repair", **given[1]),
    ):
        expected = maintgym.play(model, find(model), 100)
        for played_on, made_for in (signals, signals), (signals, model), (model, signals):
            result = maintgym.play(played_on, find(made_for), 100)
            assert result.simulation.cost == pytest.approx(expected.simulation.cost, rel=1e-9)
            assert result.gap == pytest.approx(expected.gap, abs=1e-6)


def test_the_solution_plays_in_a_loop_of_ones_own():
    totals = []
    for observation in "beliefs", "signals":
        env = gym.make(ID, preset="1-of-2", periods=20, observation=observation)
        policy, (seen, _), state, total = exact.solve(env).policy, env.reset(seed=3), None, 0
        for _ in range(20):
            action, state = policy.predict(seen, state)
            seen, reward, *_ = env.step(action)
            total += reward
        totals.append(total)
    assert totals[0] == totals[1]
    with pytest.raises(InputError, match="has memory"):
        policy(seen)


def reacting(model):
    """A policy of the last signals alone."""

    def react(observations):
        seen = model.read(observations).seen
        return model.action(repair=seen[..., 5:].any(axis=-1), inspect=seen[..., 0])

    return react


def test_a_policy_without_memory_has_the_gap_that_its_cost_shows():
    model = SYSTEMS["seen"].replace(observation="signals")
    react = reacting(model)
    result, run = exact.evaluate(model, react), maintgym.simulate(model, react, 100_000)
    assert abs(result.cost - run.cost) < 4 * math.hypot(result.error, run.stderr)
    assert result.gap > 0.05


def test_a_policy_of_signals_has_no_table_of_regret_and_cannot_play_on_beliefs():
    model = SYSTEMS["seen"].replace(observation="signals")
    react = reacting(model)
    with pytest.raises(InputError, match="depends on the belief"):
        exact.regret(model, react)
    with pytest.raises(InputError, match='made for observation="signals"'):
        exact.evaluate(SYSTEMS["seen"], react, made_for=model)


def by_quantecon(model):
    """The joint MDP, written out from the fields."""
    markov = pytest.importorskip("quantecon.markov")
    n, p = model.components, model.parameters
    chains = [np.array(chain) for chain in model._each("transitions")]
    states = list(itertools.product(*map(range, model.states)))
    repairs = list(itertools.product((0, 1), repeat=n))
    costs, moves = np.zeros((len(states), 2**n)), np.zeros((len(states), 2**n, len(states)))
    for (s, wear), (a, repair) in itertools.product(enumerate(states), enumerate(repairs)):
        working = sum(level < len(chain) - 1 for level, chain in zip(wear, chains, strict=True))
        costs[s, a] = model.failure_cost * (working < model.required) + p.repair_cost @ repair
        costs[s, a] += model.setup_cost * any(repair)
        renewed = np.multiply(repair, p.repair_success)
        rows = [r * c[0] + (1 - r) * c[x] for r, c, x in zip(renewed, chains, wear, strict=True)]
        moves[s, a] = [math.prod(row[z] for row, z in zip(rows, to, strict=True)) for to in states]
    initial = [
        math.prod(b[x] for b, x in zip(model._each("initial_belief"), wear, strict=True))
        for wear in states
    ]
    problem = markov.DiscreteDP(-costs, moves, model.discount)
    values = (
        markov.backward_induction(problem, model.periods)[0][0]
        if model.periods
        else problem.solve().v
    )
    return -values @ initial


@pytest.mark.filterwarnings("ignore:infinite horizon solution methods")
@every_system
def test_the_observed_optimum_is_quantecons(model):
    observed = model.replace(observation="state")
    best = exact.solve(observed)
    assert best.cost == pytest.approx(by_quantecon(model), rel=1e-9)
    assert best.cost < exact.bound(model).cost
    assert exact.evaluate(observed, best).gap == pytest.approx(0, abs=1e-9)
    assert_simulation_agrees(observed, best, episodes=20_000)


@every_system
def test_a_control_limits_regret_adds_up_to_its_excess_cost(model):
    observed = model.replace(observation="state")
    rule = exact.rule(observed, "control-limit", threshold=0)
    excess = rule.cost - exact.solve(observed).cost
    assert exact.regret(observed, rule).losses.sum() == pytest.approx(excess)


@every_system
def test_doing_nothing_costs_the_same_whatever_is_observed(model):
    observed = model.replace(observation="state")
    hidden_cost = exact.tune(model, "do-nothing").cost
    assert exact.tune(observed, "do-nothing").cost == pytest.approx(hidden_cost)


@every_system
def test_a_policy_of_beliefs_is_scored_on_the_observed_state(model):
    observed = model.replace(observation="state")
    assert_simulation_agrees(observed, exact.solve(model), episodes=5_000)


each_observation = pytest.mark.parametrize("observation", ["signals", "state"])


@each_observation
def test_the_solve_command_describes_the_policy(observation):
    outcome = command("solve", "k-out-of-n", "--set", f"observation={observation}")
    assert "Component 1 is" in outcome.out


@pytest.mark.parametrize(("observation", "name"), [("signals", "x.pomdp"), ("state", "x.npz")])
def test_the_export_command_writes_a_pomdp_or_an_mdp(observation, name):
    assert command("export", "k-out-of-n", name, "--set", f"observation={observation}").code == 0
    assert Path(name).stat().st_size > 0


@each_observation
def test_the_compare_command_reports_on_an_agent_and_every_rule(observation):
    model = KOutOfN.preset(observation=observation, discount=0.5)  # short episodes tune quickly
    agents.train(model, "rollout", 2000, progress=False).save("learnt")
    chosen = "k-out-of-n", "--set", f"observation={observation}", "--set", "discount=0.5"
    options = "--agent", "learnt", "--episodes", 100, "--report", "r.html"
    outcome = command("compare", *chosen, *options)
    assert outcome.code == 0, outcome.err
    for name in "learnt", *exact.rules(model):
        assert name in outcome.out
        assert name in Path("r.html").read_text()


def test_wear_is_in_info_only_on_request():
    assert "wear" not in gym.make(ID).reset()[1]
    _, infos = maintgym.parallel_env("k-out-of-n", reveal=True).reset(
        options={"state": {"belief": [0, 1, 0]}}
    )
    assert [info["wear"] for info in infos.values()] == [1, 1]
    with pytest.raises(InputError, match="reveal is for a model with hidden wear"):
        gym.make("maintgym/Fleet-v0", reveal=True)


def test_a_wrapper_that_shows_the_wear_is_scored_by_its_cost():
    class Peeking(gym.vector.VectorWrapper):
        def step(self, actions):
            seen, *rest, info = self.env.step(actions)
            return np.eye(3, dtype=np.float32)[info["wear"]].reshape(seen.shape), *rest, info

    def repair_failed(seen):
        return (seen.reshape(-1, 2, 3)[..., -1] == 1).astype(int)

    env = Peeking(gym.make_vec(ID, 500, reveal=True, charge_true_state=True))
    result = maintgym.play(env, repair_failed, 4000)
    assert result.cost == result.simulation.cost < exact.bound(env).cost - 4 * result.stderr
    assert any("reveals the hidden wear" in note for note in result.notes)


def test_reveal_sets_a_users_own_field_of_that_name():
    class Shown(maintgym.envs.LotSizing):
        reveal: int = 0

    assert gym.make(maintgym.register(Shown), reveal=3).unwrapped.model.reveal == 3
