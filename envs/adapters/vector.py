"""The native Gymnasium vector environment of any model."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from maintgym.envs.adapters.base import Extras, Info, ModelEnv, Rates, render
from maintgym.envs.adapters.batch import COST, ELAPSED
from maintgym.envs.catalog import METADATA
from maintgym.envs.core.model import Model, row_space
from maintgym.envs.engine import actions as action_rows
from maintgym.envs.errors import InputError, unknown, whole_number

RENDER_MODES = (*METADATA["render_modes"], "rgb_array_list", "ansi_list")
_SINGLE = {"action_space": "single_action_space", "observation_space": "single_observation_space"}
"""What the vector calls the attributes that one row's environment would have."""


class MaintenanceVectorEnv(ModelEnv, VectorEnv):
    """`num_envs` independent episodes, stepped by one compiled loop."""

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        model: Model,
        num_envs: int = 1,
        reference_rate: Rates = 0.0,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        extras: Extras = Extras(),  # noqa: B008
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        super().__init__(model, self.num_envs, reference_rate, render_mode, RENDER_MODES, extras)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown("autoreset_mode", autoreset_mode, modes) from None
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}

        self.single_observation_space = row_space(model)
        self.single_action_space = model.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._limit = model.step_limit
        if max_episode_steps is not None:
            given = whole_number("max_episode_steps", max_episode_steps, 1)
            self._limit = min(given, self._limit or given)

        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        self._counting = bool(self._limit or render_mode)  # nothing else reads `_steps`
        self._over = np.ones(self.num_envs, dtype=bool)  # the rows that wait for a restart
        self._played = np.zeros((self.num_envs, 0))  # the last actions; empty before any step
        self._started = False
        self._keys = (*self._batch.keys, "regret") if extras.regrets else self._batch.keys
        self._frames: list[list[object]] | None = None  # by row, in a list mode
        if render_mode and render_mode.endswith("_list"):
            self._frames = [[] for _ in range(self.num_envs)]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | np.ndarray | None = None,
        options: Info | None = None,
    ) -> tuple[np.ndarray, Info]:
        """Start new episodes: everywhere, or where `options["reset_mask"]` is true.

        `options["state"]` names visible fields to start from, and `options["member"]` the member of
        a suite: one value, or one for each row.
        """
        chosen = np.array((options or {}).get("reset_mask", self._batch.everyone))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a bool array of shape ({self.num_envs},).")
        if not chosen.all():
            if not self._started:
                raise gym.error.ResetNeeded("Reset every environment once before using reset_mask.")
            self._follow_generator()

        self._seed(seed)
        self._open(self.np_random, chosen, options)
        self._started = True
        self._mark_running(chosen)
        if self._frames:
            self._frames = [
                [] if is_new else kept for is_new, kept in zip(chosen, self._frames, strict=True)
            ]

        no_costs = np.zeros((len(self._keys), self.num_envs))
        no_actions = np.zeros((self.num_envs, action_rows.width(self._space)))
        infos = self._infos(no_costs, no_actions, chosen)
        return self._batch.observations.copy(), self._finish(infos)

    def _seed(self, seed: int | Sequence[int | None] | np.ndarray | None) -> None:
        """Replace the generator, if any seed is given."""
        if isinstance(seed, list | tuple | np.ndarray):
            # One generator serves the whole batch, so a seed for each row becomes one seed.
            given = [item for item in seed if item is not None]
            seed = np.random.SeedSequence(given).generate_state(1)[0] if given else None
        if seed is not None:
            checked = whole_number("seed", seed, 0, 2**128)
            self._np_random, self._np_random_seed = seeding.np_random(checked)

    def _follow_generator(self) -> None:
        """Redraw the running episodes' futures, if the generator has been replaced."""
        if self._np_random is not self._batch.rng:
            self._batch.redraw(self.np_random, ~self._over)

    def _restart(self, chosen: np.ndarray) -> None:
        """Start new episodes in the chosen rows, as an automatic reset does."""
        self._batch.restart(self.np_random, chosen)
        self._mark_running(chosen)

    def _mark_running(self, chosen: np.ndarray) -> None:
        """Note that the chosen rows have started new episodes."""
        staying = ~chosen
        if self._counting:
            self._steps *= staying
        self._over = self._over & staying

    def step(
        self, actions: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        rows = action_rows.to_rows(self._space, actions, self.num_envs)
        waiting = self._over
        if not self._started or (self.autoreset_mode is AutoresetMode.DISABLED and waiting.any()):
            raise gym.error.ResetNeeded("An episode is not running; reset it before step().")

        self._follow_generator()
        batch = self._batch
        playing = ~waiting
        known = batch.known() if self._extras.regrets else None
        # Fresh arrays go to the caller, and filling them is cheaper than copying.
        batch.report = np.empty_like(batch.report)
        batch.ended = np.empty_like(batch.ended)
        batch.advance(rows, playing)
        self._played = rows
        if self._counting:
            self._steps += playing

        report = batch.report[: len(batch.keys)]
        terminated = batch.ended
        limit = self._limit
        truncated = (self._steps >= limit) & playing if limit else np.zeros_like(playing)
        rate = self.reference_rate
        rates = rate(batch.members()) if callable(rate) else rate
        rewards = rates * report[ELAPSED]
        rewards -= report[COST]
        if known is not None:
            report = np.vstack([report, self._regrets(known, rows, playing)])
        infos = self._infos(report, rows, playing)

        self._over = terminated | truncated
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._restart(waiting)
        elif self.autoreset_mode is AutoresetMode.SAME_STEP and self._over.any():
            over = self._over
            infos["final_obs"] = batch.observations.copy()
            infos["_final_obs"] = over.copy()
            infos["final_info"] = self._infos(report * over, rows, over) | self._reported(over)
            infos["_final_info"] = over.copy()
            self._restart(over)
        return batch.observations.copy(), rewards, terminated, truncated, self._finish(infos)

    def _infos(self, report: np.ndarray, played: np.ndarray, present: np.ndarray) -> Info:
        """Return a report's rows by key, and the actions as they were `played`.

        As Gymnasium asks, `_key` flags where each is present.
        """
        infos = {"action": self._shown(played * present[:, None]), "_action": present.copy()}
        for key, values in zip(self._keys, report, strict=True):
            infos[key] = values
            infos["_" + key] = present.copy()
        return infos

    def _shown(self, played: np.ndarray) -> Any:
        """Return rows of actions in the form that `step` takes."""
        return action_rows.from_rows(self._space, played)

    def _reported(self, present: np.ndarray) -> Info:
        """Return what the model reports in `info`, flagged as `present` in those rows."""
        reported = self._batch.reported()
        return reported | {"_" + key: present.copy() for key in reported}

    def _finish(self, infos: Info) -> Info:
        """Add what goes with the new observations to `infos`, and show or keep the frames."""
        infos |= self._reported(self._batch.everyone)
        if self._extras.action_mask:
            infos["action_mask"] = self._sampling_masks()
            infos["_action_mask"] = self._batch.everyone.copy()
        if self._frames:
            for row, kept in enumerate(self._frames):
                kept.append(self._frame(row))
        if self._window:
            self.render()
        return infos

    @property
    def has_stepped(self) -> bool:
        return self._played.size > 0

    @property
    def episode_limit(self) -> int | None:
        """The steps after which an episode is truncated."""
        return self._limit

    def action_masks(self) -> np.ndarray:
        """Return which actions are allowed now, with a row for each environment."""
        return self._batch.masks()

    def _last_action(self, row: int) -> np.ndarray | None:
        """Return a row's last action as it was played, or None if its episode has had none."""
        return self._played[row] if self._steps[row] else None

    def _frame(self, row: int) -> object:
        mode = str(self.render_mode).removesuffix("_list")
        return render(mode, self._batch, row, self._last_action(row))

    def render(self) -> Any:
        """Return a frame for each row or, in a list mode, all its frames since the last call.

        The mode "human" shows row 0.
        """
        if self._window:
            return self._window.show(self._batch, self._last_action(0))
        if self._frames:
            frames = self._frames
            self._frames = [[] for _ in frames]
            return tuple(frames)
        return self.render_mode and tuple(map(self._frame, range(self.num_envs)))

    def close(self, **options: object) -> None:
        ModelEnv.close(self)
        VectorEnv.close(self, **options)

    # As in Gymnasium's own vector environments, though here the rows share one set of attributes.

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Return, for each row, an attribute of its environment, or the result of that method."""
        if name in ("step", "reset", "close"):
            raise InputError(f"{name} cannot be called row by row; call it on the whole vector.")
        value = getattr(self, _SINGLE.get(name, name))
        result = value(*args, **kwargs) if callable(value) else value
        if name in ("action_masks", "render") and result is not None:
            return tuple(result)  # these have an entry for each row already
        return (result,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return, for each row, an attribute of its environment."""
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Set an attribute to one value, or to a list that repeats one value for each row."""
        if isinstance(values, list | tuple):
            if len(values) != self.num_envs or not all(
                np.array_equal(value, values[0]) for value in values
            ):
                raise InputError(
                    f"The {self.num_envs} rows share {name}, so give one value. For unlike "
                    'environments, use gym.make_vec(..., vectorization_mode="sync").'
                )
            values = values[0]
        setattr(self, name, values)
