"""What the single and the vector environment share, rendering included.

A batch plays one episode in each row. Its `known` rows are the observations, followed by any
columns that the optimum knows and the agent does not, such as the number of a suite's member. A
step's regret is the expected cost that its action adds over the optimum's.
"""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.adapters.recording import History
from maintgym.envs.adapters.specs import storable
from maintgym.envs.catalog import METADATA
from maintgym.envs.core.features import total_width
from maintgym.envs.core.labels import action_label, state_label
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import InputError, unknown, warn

if TYPE_CHECKING:
    from matplotlib.image import AxesImage

T = TypeVar("T")

Info = dict[str, Any]
"""Gymnasium's `info` or `options`."""

EITHER = 2
"""In the mask that `MultiBinary.sample` takes, this leaves a flag free to be 0 or 1."""


class Extras(NamedTuple):
    """What `info` holds on request."""

    regrets: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """Gives each step's regret, from a batch's `known` rows and the actions as played."""
    action_mask: bool = False
    reveal: bool = False


Rates = float | Callable[[np.ndarray], np.ndarray]
"""The reward for a unit of time; or a function from numbers of a suite's members to theirs."""


def render(mode: str, batch: Batch, row: int, played: np.ndarray | None) -> str | np.ndarray:
    """Return one row's episode as text, in the mode "ansi", or else as a picture.

    `played` is the row's last action, or None before its first step.
    """
    model, observations = _own_view(batch, batch.known()[row : row + 1])
    state = state_label(model, observations[0])
    if batch.suite is not None:
        state = f"member {batch.members()[row]}: {state}"
    lines = [state]
    caption = state

    if played is not None:
        action = actions.from_rows(model.action_space(), played[None])[0]
        caption = f"last action: {action_label(model, action)}"
        # The report has a column for each episode.
        report = batch.report[:, row]
        ending = ", episode over" if batch.ended[row] else ""
        lines += [caption, f"cost {report[COST]:.6g}, time {report[ELAPSED]:.4g}{ending}"]
    if mode == "ansi":
        return "\n".join(lines) + "\n"

    from maintgym.envs.adapters.timeline import draw  # Pillow is slow to import

    steps = batch.history.episode(row) if batch.history else None
    if steps:
        _, before = _own_view(batch, steps.before)
        _, after = _own_view(batch, steps.after)
        steps = steps._replace(before=before, after=after)
    return draw(model, observations[0], steps, caption)


def _own_view(batch: Batch, known: np.ndarray) -> tuple[Model, np.ndarray]:
    """Return the model that one episode is of, and that model's own observations.

    `known` holds rows that `Batch.known` gave in that episode. Of a suite, the model is a member.
    """
    model = batch.model
    if batch.suite is not None:
        # All the rows are of one member, and come back in that member's own coding.
        [(number, _, known)] = batch.suite.by_member(known)
        model = batch.suite[number]
    return model, known[:, : total_width(model.features)]


class Window:
    """The mode "human": a Matplotlib window or, where there is no screen, printed text."""

    def __init__(self) -> None:
        self._image: AxesImage | None = None
        self._title = ""

    def show(self, batch: Batch, played: np.ndarray | None) -> None:
        """Show the episode in the batch's first row, whose last action was `played`."""
        from matplotlib import pyplot as plt
        from matplotlib.backends import BackendFilter, backend_registry

        backend = plt.get_backend().lower()
        if backend in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
            print(render("ansi", batch, 0, played))
            return
        picture = render("rgb_array", batch, 0, played)
        if self._image is None:
            self._title = type(batch.model).__name__
            axes = plt.figure(self._title, clear=True).add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(picture)
        self._image.set_data(picture)
        plt.pause(1 / METADATA["render_fps"])

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot as plt

            plt.close(self._title)
            self._image = None

    def __reduce__(self) -> tuple[type["Window"], tuple[()]]:
        return Window, ()  # a copy starts without a figure


class ModelEnv:
    """The base of the single and the vector environment: a batch of one model, and its rendering.

    The model is fixed, since the spaces and the compiled code follow from it.
    """

    def __init__(
        self,
        model: Model,
        size: int,
        reference_rate: Rates,
        render_mode: str | None,
        render_modes: Collection[str],
        extras: Extras,
    ) -> None:
        self._batch = Batch(model, size)
        self._space = model.action_space()
        self._extras = extras
        self.reference_rate = reference_rate
        if render_mode is not None and render_mode not in render_modes:
            raise unknown("render_mode", render_mode, render_modes)
        self.render_mode = render_mode
        self._window = Window() if render_mode == "human" else None
        if render_mode and not render_mode.startswith("ansi"):
            self._batch.history = History(size, columns=self._batch.observations.shape[1])

        if extras.reveal and not model.declared.secret:
            raise InputError(
                f"reveal is for a model with hidden wear, and {model.slug()} has none."
            )
        self._batch.reveals = extras.reveal
        if extras.action_mask and isinstance(self._space, spaces.Box):
            raise InputError("action_mask needs discrete actions; a Box takes no mask.")

    @property
    def model(self) -> Model:
        return self._batch.model

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):  # each step sets private ones, and no field is private
            self._refuse_change(name)
            if isinstance(value, EnvSpec):  # `gym.make` sets it
                value = storable(value)
        super().__setattr__(name, value)

    def _refuse_change(self, name: str) -> None:
        """Refuse to set `model`, or one of its fields, once the environment is built."""
        if "_batch" in vars(self) and (name == "model" or name in type(self.model).model_fields):
            raise InputError(
                f"{name} cannot be changed on a live environment. Make another, with "
                f"gym.make(id, {name}=...)."
            )

    def close(self, **options: object) -> None:
        if self._window:
            self._window.close()

    def _open(self, rng: np.random.Generator, rows: np.ndarray, options: Info | None) -> None:
        """Start episodes in the flagged `rows`, as the options of `reset` ask."""
        options = options or {}
        for key in options.keys() - {"state", "member", "reset_mask"}:
            message = f"reset ignores the option {key!r}. To start in a chosen state, give "
            warn(f'{message}options={{"state": {{FIELD: VALUE}}}}.', UserWarning)

        state = options.get("state")
        members = options.get("member")
        if members is not None and self._batch.suite is None:
            warn("reset ignores the option 'member', which is for a suite.", UserWarning)
            members = None

        if state is None and members is None:
            self._batch.restart(rng, rows)
        else:
            self._batch.restart_in(rng, rows, state, members)

    def _regrets(self, known: np.ndarray, rows: np.ndarray, playing: np.ndarray) -> np.ndarray:
        """Return each row's regret for a step, or 0 where it did not play.

        `known` is the batch's from before the step, and `rows` holds the actions as played.
        """
        regrets = np.zeros(len(rows))
        if self._extras.regrets and playing.any():
            played = actions.from_rows(self._space, rows[playing])
            regrets[playing] = self._extras.regrets(known[playing], played)
        return regrets

    def _sampling_masks(self) -> np.ndarray:
        """Return, for each row, what the single action space's `sample` takes as its mask."""
        masks = self._batch.masks().astype(np.int8)
        # Each row of `masks` has a flag for each choice of each column of an action.
        if isinstance(self._space, spaces.MultiBinary):
            return np.full((len(masks), actions.width(self._space)), EITHER, np.int8)
        if isinstance(self._space, spaces.Discrete):
            return masks
        # `MultiDiscrete` takes a tuple, with a mask for each column.
        ends = np.cumsum(actions.levels(self._space))[:-1]
        return np.fromiter((tuple(np.split(mask, ends)) for mask in masks), object)

    @property
    def batch(self) -> Batch:
        """The simulator, whose steps scoring records."""
        return self._batch

    @property
    def has_stepped(self) -> bool:
        """Whether a record that began now could miss some steps of an episode."""
        raise NotImplementedError

    def accept_visitor(self, function: Callable[..., T], *arguments: object) -> T:
        """Call `function` on this environment.

        This is how scoring reaches an environment in a worker, where only names can be called.
        """
        return function(self, *arguments)
