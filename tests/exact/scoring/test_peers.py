"""Libraries that are too heavy for CI. `make test-peers` installs them, and runs these."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

import maintgym
from maintgym import InputError, agents, exact
from maintgym.envs import Fleet
from maintgym.exact.scoring import routes
from support.wrappers import played_by_hand

pytestmark = pytest.mark.peers

FLEET = Fleet.preset(machines=3, periods=8)


def test_torchrls_environments_are_refused_with_the_way_to_score_them():
    from torchrl.envs import GymWrapper, StepCounter, TransformedEnv

    sticky = gym.wrappers.StickyAction(gym.make("maintgym/LotSizing-v0"), 0.2)
    best = exact.solve(sticky)
    for env in GymWrapper(sticky), TransformedEnv(GymWrapper(sticky), StepCounter()):
        for call in exact.evaluate, exact.regret, maintgym.play, maintgym.simulate:
            with pytest.raises(InputError, match=f"not a {type(env).__name__}.*pass the Gym"):
                call(env, best)
    result = exact.evaluate(sticky, best)
    cost, stderr = played_by_hand(sticky, best.policy)
    assert result.cost == pytest.approx(cost, abs=4 * np.hypot(stderr, result.error))
    assert cost > best.cost + 8 * stderr


def by_hand(env, model, episodes=300):
    costs = np.zeros(episodes)
    for episode in range(episodes):
        seen, _ = env.reset(seed=episode)
        while env.agents:
            actions, _ = model.predict(np.array(list(seen.values())), deterministic=True)
            seen, rewards, *_ = env.step(dict(zip(seen, actions, strict=True)))
            costs[episode] -= rewards["machine_0"]
    return costs.mean(), costs.std() / episodes**0.5


@pytest.mark.parametrize("recoded", [False, True])
def test_a_model_that_is_trained_through_supersuit_gets_its_gap(recoded, monkeypatch):
    import supersuit

    monkeypatch.setattr(routes, "MOST_WRAPPED", 50)
    env = maintgym.parallel_env(FLEET)
    if recoded:
        env = supersuit.frame_stack_v1(supersuit.agent_indicator_v0(env), 2)
    rows = supersuit.pettingzoo_env_to_vec_env_v1(env)
    vec = supersuit.concat_vec_envs_v1(rows, 4, base_class="stable_baselines3")
    set_random_seed(0)  # SuperSuit's vectors take no seed from SB3
    vec.venv.reset(seed=0)
    model, callback = PPO("MlpPolicy", vec, n_steps=32), agents.GapCallback(every=384)
    model.learn(384, callback)
    cost, stderr = by_hand(env, model)
    team = dict.fromkeys(env.possible_agents, model)
    for where, policy in (FLEET, model), (FLEET, team), (env, model), (env, team), (vec, model):
        result = exact.evaluate(where, policy)
        assert result.simulated == recoded
        assert result.cost == pytest.approx(cost, abs=4 * np.hypot(stderr, result.error))
    assert callback.history[-1][1] == pytest.approx(result.gap, rel=0.5)
    played = maintgym.play(vec, model, 200)
    assert played.cost == pytest.approx(cost, abs=4 * np.hypot(stderr, played.stderr))


def test_a_loaded_shared_model_is_scored_with_the_given_statistics():
    import supersuit

    rows = supersuit.pettingzoo_env_to_vec_env_v1(maintgym.parallel_env(FLEET))
    vec = VecNormalize(supersuit.concat_vec_envs_v1(rows, 4, base_class="stable_baselines3"))
    set_random_seed(0)
    vec.venv.venv.reset(seed=0)
    model = PPO("MlpPolicy", vec, n_steps=32).learn(384)
    model.save("shared.zip")

    def member(seen):
        return model.predict(vec.normalize_obs(seen), deterministic=True)[0]

    truth = exact.evaluate(FLEET, dict.fromkeys(rows.par_env.possible_agents, member))
    assert exact.evaluate(vec, PPO.load("shared.zip")) == exact.evaluate(FLEET, model) == truth


def test_functions_are_played_through_supersuits_wrappers():
    import supersuit

    def when_worn(seen):
        return int(seen[-4] >= 0.5)  # the wear in the last frame, before the agent's indicator

    env = supersuit.agent_indicator_v0(supersuit.frame_stack_v1(maintgym.parallel_env(FLEET), 3))
    truth = exact.evaluate(FLEET, lambda seen: FLEET.read(seen).wear >= 2)
    for policy in (
        dict.fromkeys(env.possible_agents, when_worn),
        lambda seen: {agent: when_worn(own) for agent, own in seen.items()},
    ):
        result = exact.evaluate(env, policy)
        assert result.cost == pytest.approx(truth.cost, abs=4 * result.error)
