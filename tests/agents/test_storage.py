import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

from maintgym import InputError, agents, exact
from maintgym.envs import AgeRescheduling, LotSizing
from support import ROOT

pytestmark = pytest.mark.slow

STORED = ROOT / "tests" / "stored"
COSTS = json.loads((STORED / "costs.json").read_text())


@pytest.fixture(scope="module")
def agent():
    return agents.train(
        AgeRescheduling.preset(cm_cost=1500), "ppo", 200, seed=3, progress=False, curve=2
    )


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile("changed.agent", "w") as new:
        for entry in old.namelist():
            new.writestr(
                entry, change(old.read(entry)) if entry.endswith(name) else old.read(entry)
            )
    return "changed.agent"


def test_an_agent_comes_back_whole(agent):
    for copy in agents.load(agent.save("a.agent"), agent.model), pickle.loads(pickle.dumps(agent)):
        for name in agent.__dataclass_fields__:
            np.testing.assert_equal(getattr(copy, name), getattr(agent, name))
        assert exact.evaluate(agent.model, copy) == exact.evaluate(agent.model, agent)
        assert copy.model.replace(lifetime={"family": "exponential", "mean": 1e4}).tick > 1
    assert {"maintgym", "torch"} <= set(agent.versions)
    assert [path.name for path in Path().iterdir()] == ["a.agent"]


@pytest.mark.parametrize("name", [name for name in COSTS if name.endswith(".agent")])
def test_agents_of_every_released_format_still_play_the_same(name):
    stored = agents.load(STORED / name)
    assert exact.evaluate(stored.model, stored).cost == pytest.approx(COSTS[name], 1e-5)


def test_a_damaged_file_is_explained(agent):
    content = agent.save("a.agent").read_bytes()
    flipped = bytearray(content)
    flipped[len(content) // 2] ^= 0xFF
    for damaged in b"", b"hello", content[:-200], bytes(flipped):
        Path("bad.agent").write_bytes(damaged)
        with pytest.raises(InputError, match=r"bad\.agent is damaged"):
            agents.load("bad.agent")


def test_a_missing_file_is_explained():
    with pytest.raises(InputError, match="Cannot read"):
        agents.load("missing.agent")


def test_a_newer_format_asks_for_an_upgrade(agent):
    newer = rewritten(
        agent.save("a.agent"), "agent.json", lambda b: b.replace(b'"version": 1', b'"version": 2')
    )
    with pytest.raises(InputError, match="Upgrade maintgym"):
        agents.load(newer)


def test_loading_runs_no_code(agent):
    class Touch:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    pickled = io.BytesIO()
    np.save(pickled, np.array([Touch()]), allow_pickle=True)
    with pytest.raises(InputError, match="damaged"):
        agents.load(rewritten(agent.save("a.agent"), "bias.npy", lambda _: pickled.getvalue()))
    assert not Path("ran").exists()


def test_an_agent_for_other_spaces_is_explained(agent):
    for other in LotSizing.preset(), agent.model.replace(actions="continuous"):
        with pytest.raises(InputError, match="agent for other spaces"):
            agents.load(agent.save("a.agent"), other)
