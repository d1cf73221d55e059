"""The picture of an episode so far."""

import copy
import runpy

import gymnasium as gym
import numpy as np
import pytest
from PIL import ImageColor

from maintgym import envs
from maintgym.envs.adapters import recording, timeline
from maintgym.registration import make_env
from support import ROOT, every_case

LOTS = "maintgym/LotSizing-v0"


def marks(picture, lane):
    """How many marks of a lane's colour there are, counted along the time axis."""
    colour = ImageColor.getrgb(timeline.MARKS[lane].colour)
    columns = (picture == colour).all(axis=-1).any(axis=0)
    return int(np.count_nonzero(np.diff(columns.astype(int), prepend=0) == 1))


def test_each_pm_and_failure_of_the_episode_is_marked_until_a_reset():
    env = gym.make(LOTS, render_mode="rgb_array")
    model, initial, counts = env.unwrapped.model, None, np.zeros(2, int)
    for seed in range(4):
        observation, _ = env.reset(seed=seed)
        initial = env.render() if initial is None else initial
        assert np.array_equal(env.render(), initial)
        maintained = failed = 0
        for period in range(model.periods):
            observation, _, _, _, info = env.step(model.action(pm=period == 8, lot=10))
            maintained += info["cost_pm"] + info["cost_cm"] > 0
            failed += model.read(observation).wear == model.failed
        assert [marks(env.render(), lane) for lane in ("maintenance", "failure")] == [
            maintained,
            failed,
        ]
        counts += [maintained, failed]
    assert counts.min() > 0


@every_case
def test_every_frame_of_a_random_episode_has_one_shape(case):
    env = case.make(render_mode="rgb_array")
    env.action_space.seed(0)
    env.reset(seed=0)
    frames = [env.render()]
    for _ in range(12):
        ended = env.step(env.action_space.sample())[2]
        frames.append(env.render())
        if ended:
            break
    assert {(frame.shape, frame.dtype.name) for frame in frames} == {((400, 640, 3), "uint8")}
    assert (frames[1] != frames[0])[timeline.TOP :].any()  # a step changes more than the caption
    assert np.array_equal(copy.deepcopy(env).render(), frames[-1])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_row_of_a_vector_shows_its_own_episode_alone(mode):
    vec = gym.make_vec(
        "maintgym/AgeRescheduling-v0",
        2,
        render_mode="rgb_array",
        autoreset_mode=mode,
        availability=0,
        reference_rate=1,
    )
    model = vec.unwrapped.model
    vec.reset(seed=0)
    initial = vec.render()[0]
    for operations in ["leave", "leave"], ["attempt", "attempt"], ["force", "leave"]:
        vec.step(model.action(operations, 1))
    if mode == "NextStep":
        assert marks(vec.render()[0], "maintenance") == 1
        vec.step(model.action(["leave", "leave"], 1))
    renewed, running = vec.render()
    assert np.array_equal(renewed, initial)
    assert (marks(running, "refusal"), marks(running, "maintenance")) == (1, 0)


def test_a_long_episode_keeps_only_its_end(monkeypatch):
    monkeypatch.setattr(recording, "MOST_STEPS", 5)
    env = make_env(envs.KOutOfN.preset("1-of-2"), render_mode="rgb_array")
    env.reset(seed=0)
    for _ in range(19):
        env.step(env.model.action(repair=[True, False]))
    assert marks(env.render(), "maintenance") == 5


def test_a_model_of_ones_own_is_drawn_from_its_fields_and_costs(monkeypatch):
    model = runpy.run_path(ROOT / "examples" / "own_model.py")["SparePump"].preset()
    env = make_env(model, render_mode="rgb_array")
    env.reset(seed=0, options={"state": {"period": 3, "wear": model.failed}})
    for operation in "wait", "order a spare", "wait", "replace the pump":
        env.step(model.operations.index(operation))

    bands = {}
    draw_band = timeline.Canvas.band

    def note_band(canvas, name, band):
        bands[name] = band
        draw_band(canvas, name, band)

    monkeypatch.setattr(timeline.Canvas, "band", note_band)
    picture = env.render()
    assert list(bands) == ["wear", "spare", "cost so far", "spares", "holding", "downtime"]

    def has(colour, period, y):
        x = timeline.LEFT + (timeline.RIGHT - timeline.LEFT) * period / model.periods
        around = picture[round(y) - 1 : round(y) + 2, round(x)]
        return (around == ImageColor.getrgb(colour)).all(axis=-1).any()

    def at_top(track):
        """The periods through which a field is at its largest."""
        return [t for t in range(model.periods) if has(timeline.LINE, t + 0.5, bands[track].top)]

    def marked(lane):
        return [t for t in range(model.periods) if has(timeline.GREY, t, bands[lane].middle)]

    assert at_top("wear") == [3, 4, 5, 6]
    assert at_top("spare") == [5, 6]
    assert marked("spares") == [4]
    assert marked("holding") == [5]
    assert marked("downtime") == [3, 4, 5]
