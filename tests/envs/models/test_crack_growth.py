"""The matrices against sampled lives, and the step against plain Python."""

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import InputError, TooLargeError, envs, exact
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from support import vector_of
from support.cracks import tiny, year

ID = "maintgym/CrackGrowth-v0"


def sampled_bins(model, lives, rng):
    """By age and life. It integrates Paris's law in small steps, with no transform."""
    m, stress = model.paris_exponent, rng.normal(model.stress_mean, model.stress_sd, lives).clip(0)
    c = np.exp(rng.normal(model.log_coefficient_mean, model.log_coefficient_sd, lives))
    rate = c * (stress * np.sqrt(np.pi)) ** m * model.cycles / 40
    crack = rng.exponential(model.new_crack_mean, lives)
    sizes = [crack]
    for _ in range(model.periods):
        for _ in range(40):
            middle = crack + rate * crack ** (m / 2) / 2
            crack = np.minimum(crack + rate * middle ** (m / 2), 2 * model.critical_crack)
        sizes.append(crack)
    return np.searchsorted(model.edges, sizes)


@pytest.mark.parametrize(
    "fields",
    [
        {"cycles": 8e6},
        {"paris_exponent": 2, "log_coefficient_mean": -24.5, "stress_sd": 35},
        {
            "paris_exponent": 1.5,
            "log_coefficient_mean": -21,
            "log_coefficient_sd": 0,
            "stress_sd": 0,
        },
    ],
)
def test_the_matrices_give_the_moves_of_sampled_lives(fields):
    model = envs.CrackGrowth.preset(periods=4, bins=8, smallest_crack=0.2, **fields)
    bins = sampled_bins(model, lives := 100_000, np.random.default_rng(0))
    for age in range(4):
        counted = np.bincount(8 * bins[age] + bins[age + 1], minlength=64).reshape(8, 8) / lives
        joint = model.uninspected[age, :, None] * model.chains[age]
        assert np.all(abs(counted - joint) <= 4.5 * np.sqrt(joint / lives) + 2 / lives)
    assert 0.05 < np.triu(joint, 1).sum() < 0.95


def test_the_default_joint_has_the_known_figures():
    model = envs.CrackGrowth.preset()
    assert model.uninspected[30, -1] == pytest.approx(0.06334, abs=1e-5)
    assert model.signal_probabilities[[0, 28, 29], 1] == pytest.approx(
        [6.25e-6, 0.8723, 0.9276], rel=1e-4
    )


def test_the_unit_of_length_does_not_matter():
    lengths = {
        "new_crack_mean": 1,
        "critical_crack": 20,
        "smallest_crack": 1e-4,
        "detection_scale": 8,
    }
    metres = envs.CrackGrowth.preset(
        **{name: value / 1000 for name, value in lengths.items()},
        log_coefficient_mean=-35.2 + 0.75 * np.log(1000),
    )
    assert metres.uninspected == pytest.approx(envs.CrackGrowth.preset().uninspected, abs=1e-10)
    assert metres.signal_probabilities == pytest.approx(
        envs.CrackGrowth.preset().signal_probabilities
    )


@pytest.mark.parametrize("risk", ["published", "onset"])
@pytest.mark.parametrize("seed", range(3))
def test_a_step_is_the_year_in_plain_python(seed, risk):
    model = tiny(seed, components=4, periods=7, bins=5, risk=risk, setup_cost=seed)
    env, rng = gym.make(ID, scenario=model), np.random.default_rng(seed)
    for episode in range(10):
        env.reset(seed=episode)
        ages, beliefs = [0] * 4, [model.initial] * 4
        for period in range(7):
            action = rng.choice(3, 4, p=[0.5, 0.1, 0.4])
            observation, reward, over, _, info = env.step(action)
            cost, ages, signals = year(model, ages, beliefs, action)
            beliefs = [each[s][1] for each, s in zip(signals, info["signals"], strict=True)]
            assert (-reward, over) == (pytest.approx(cost), period == 6)
            assert model.read(observation).age.tolist() == ages
            assert model.read(observation).belief == pytest.approx(np.array(beliefs), abs=1e-7)


def test_beliefs_are_the_distribution_of_the_hidden_bins():
    model = tiny(1, periods=6)
    env = vector_of(model, 40_000, reveal=True)
    env.reset(seed=0)
    for action in [2, 0], [2, 1], [0, 2], [1, 2], [2, 2]:
        observations, *_, info = env.step(np.tile(action, (40_000, 1)))
    for signal in 0, 1:
        rows = info["signals"] == signal
        believed, true = model.read(observations).belief[rows], np.eye(4)[info["wear"][rows]]
        assert abs((believed - true).mean(axis=0)).max() < 4 * 0.5 / rows.sum() ** 0.5


def test_a_system_that_is_surely_down_pays_no_more():
    model = envs.CrackGrowth.preset("48-of-50", cycles=1e8, discount=1)
    idle = exact.tune(model, "do-nothing")
    assert maintgym.simulate(model, idle, 2).cost == pytest.approx(10_000) == idle.cost


def test_a_chosen_age_brings_its_belief():
    env = gym.make(ID)
    model = env.unwrapped.model
    observation, _ = env.reset(seed=0, options={"state": {"period": 12, "age": [12, 3, 0]}})
    assert model.read(observation).belief == pytest.approx(model.uninspected[[12, 3, 0]], rel=1e-6)


def test_a_chosen_age_above_the_period_is_refused():
    with pytest.raises(InputError, match="no age can be above the period"):
        gym.make(ID).reset(options={"state": {"period": 2, "age": 3}})


def test_a_policy_for_another_joint_filters_with_its_own_matrices():
    real, assumed, shown = tiny(0), tiny(1), []

    def inspecting(observations):
        shown.append(assumed.read(observations).belief)
        return np.tile([2, 1], (len(observations), 1))

    list(trace(Actor(real, inspecting, made_for=assumed), 50, seed=0))
    options = year(assumed, [0, 0], [assumed.initial] * 2, [2, 1])[2][0].values()
    matches = [np.isclose(shown[1][:, 0], belief).all(axis=1) for _, belief in options]
    assert (matches[0] | matches[1]).all()
    assert np.allclose(shown[0], assumed.initial)
    assert np.allclose(shown[1][:, 1], assumed.initial)


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"required": 4}, "required is 4; give at most 3"),
        ({"smallest_crack": 30}, "smallest_crack must be below"),
        ({"critical_crack": 0.02}, "give both in the same unit"),
        ({"stress_sd": -1}, "stress_sd: should be greater than or equal to 0"),
        ({"bins": 2, "initial_belief": [1, 0]}, "initial_belief needs transitions"),
        ({"risk": "rise"}, "risk: should be 'published' or 'onset'"),
        ({"bins": 101}, "bins: should be at most 100"),
        ({"components": 201}, "components: should be at most 200"),
        ({"detection": [0.5, 0.9]}, "detection is for 2 bins, and bins is 30"),
        ({"bins": 2, "transitions": [np.eye(2)]}, "give one for each of the 30 ages"),
        ({"bins": 3, "transitions": [[[1, 0, 0], [1, 0, 0], [0, 0, 1]]] * 30}, "never shrinks"),
    ],
)
def test_fields_that_make_no_sense_are_refused(fields, said):
    with pytest.raises(InputError, match=said):
        envs.CrackGrowth.preset(**fields)


def test_matrices_past_the_limit_are_refused():
    with pytest.raises(TooLargeError, match="Lower bins or periods"):
        envs.CrackGrowth.preset(bins=100, periods=101)
