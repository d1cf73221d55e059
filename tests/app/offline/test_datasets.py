"""A data set's file, and its form in Minari."""

import io
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import maintgym
from maintgym import InputError, TooLargeError, collect, dataset, exact, tabulate
from maintgym.envs import Fleet, LotSizing
from maintgym.offline import datasets
from support import ROOT, python, random_policy
from support.own_envs import Bottler

FLEET = Fleet.preset(machines=3, periods=4)


@pytest.fixture
def data():
    return collect(FLEET, random_policy(FLEET), 5, explore=0.2)


def rewritten(data, **changes):
    with np.load(data.save("data.npz")) as stored:
        arrays = dict(stored) | changes
    np.savez("changed.npz", **{name: each for name, each in arrays.items() if each is not None})
    return "changed.npz"


def test_a_saved_data_set_opens_whole(data):
    again = dataset(data.save("data.npz"))
    assert again.model == FLEET
    for name in datasets.COLUMNS:
        np.testing.assert_array_equal(getattr(again, name), getattr(data, name), strict=True)


def test_a_tabulated_models_data_set_opens_in_its_own_spaces():
    model = tabulate(gym.wrappers.TimeLimit(Bottler(), 3))
    data = collect(model, exact.solve(model), 4, explore=0.5)
    again = dataset(data.save("data.npz"))
    np.testing.assert_equal(again.observations, data.observations)
    np.testing.assert_equal(again.actions, data.actions)


def test_a_stored_file_of_format_1_opens():
    stored = dataset(ROOT / "tests" / "stored" / "v1-lot-sizing-data.npz")
    assert stored.model == LotSizing.preset()
    assert stored.checksum == dataset("lot-sizing@rule-small").checksum


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "format version 2. Upgrade"),
        ({"format": None}, "not a data set of maintgym's"),
        ({"probabilities": None}, "is damaged"),
        ({"rewards": np.zeros(3)}, "differ in length"),
        ({"rewards": np.array([print] * 20)}, "is damaged"),  # a pickle is never loaded
    ],
)
def test_a_changed_file_is_refused(data, changes, message):
    with pytest.raises(InputError, match=f"changed.npz.*{message}"):
        dataset(rewritten(data, **changes))


def test_a_file_that_is_cut_short_or_missing_is_refused(data):
    Path("cut.npz").write_bytes(data.save("data.npz").read_bytes()[:-40])
    with pytest.raises(InputError, match=r"cut\.npz is damaged"):
        dataset("cut.npz")
    with pytest.raises(InputError, match=r"Cannot read none\.npz: No such file"):
        dataset("none.npz")


def test_a_file_that_unpacks_to_too_much_is_refused(monkeypatch):
    monkeypatch.setattr(datasets, "MAX_BYTES", 1000)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rewards.npy", bytes(10_000))
    Path("large.npz").write_bytes(content.getvalue())
    with pytest.raises(TooLargeError, match="unpacks to over"):
        dataset("large.npz")


def test_another_ending_is_refused(data):
    with pytest.raises(InputError, match=r"must end in \.npz"):
        data.save("data.csv")


@pytest.mark.parametrize(
    "keywords",
    [
        {"id": "maintgym/LotSizing-v0", "demand": np.array([3, 4]), "pm_cost": np.float32(7)},
        {"id": "maintgym/Suite-v0", "suite": maintgym.Suite([FLEET, FLEET.replace(setup_cost=1)])},
    ],
    ids=["numpy", "suite"],
)
def test_an_environment_is_recovered_from_its_spec_as_json(keywords):
    env = gym.make(**keywords)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.model == env.unwrapped.model


IN_MINARI = """
import gymnasium as gym, minari, numpy as np, pytest
import maintgym
from maintgym import envs, exact
from support.own_envs import Bottler

lots = envs.LotSizing.preset(demand=np.array([3, 4, 5]))
models = [
    lots,
    envs.Fleet.preset(machines=3),
    envs.AgeRescheduling.preset(),
    envs.KOutOfN.preset(observation="state"),
    maintgym.Suite([lots, lots.replace(pm_cost=1)]),
    maintgym.tabulate(gym.wrappers.TimeLimit(Bottler(), 3)),
]
for number, model in enumerate(models):
    data = maintgym.collect(model, exact.solve(model), 3, explore=0.5)
    data.to_minari(f"plant/model{number}-v0")
    stored = minari.load_dataset(f"plant/model{number}-v0")
    np.testing.assert_equal(np.concatenate([e.actions for e in stored]), data.actions)
    np.testing.assert_equal(np.concatenate([e.rewards for e in stored]), data.rewards)
    logged = np.concatenate([e.infos["probabilities"] for e in stored])
    np.testing.assert_equal(logged, data.probabilities)

    env = stored.recover_environment()
    assert env.unwrapped.model == model
    assert env.spec.max_episode_steps >= max(map(len, stored))
    env.reset(seed=0)
    _, reward, *_, info = env.step(data.actions[0])
    assert reward == -info["cost"]

with pytest.raises(maintgym.InputError, match="dataset_id.*already exists"):
    data.to_minari("plant/model0-v0")
"""


@pytest.mark.long
def test_minari_gives_back_the_rows_and_the_environment(tmp_path, monkeypatch):
    """In a process of its own, since Minari loads JAX, which does not survive a fork."""
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    python(IN_MINARI, cwd=ROOT / "tests")


@pytest.mark.peers
def test_d3rlpy_loads_a_data_set_from_minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    printed = python(
        "import d3rlpy, maintgym\n"
        "for name in 'lot-sizing', 'k-out-of-n':\n"
        "    data = maintgym.dataset(f'{name}@rule-small')\n"
        "    data.to_minari(f'plant/{name}-v0')\n"
        "    buffer, env = d3rlpy.datasets.get_minari(f'plant/{name}-v0')\n"
        "    print('loaded', len(buffer.episodes), env.observation_space.shape)"
    )
    assert "loaded 100 (3,)" in printed
    assert "loaded 100 (6,)" in printed
