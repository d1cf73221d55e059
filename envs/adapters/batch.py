"""A batch of episodes in progress: the one simulator behind every adapter."""

from collections.abc import Callable, Mapping

import numpy as np

from maintgym.envs.adapters.recording import History, Log
from maintgym.envs.core.chosen import known_states, with_hidden
from maintgym.envs.core.declaration import USUAL_BATCH
from maintgym.envs.core.features import encode, scaling, state_rows, total_width
from maintgym.envs.core.model import Model, counts_failures, known_features
from maintgym.envs.engine import kernels
from maintgym.envs.engine.actions import every_action, numbers_of, width
from maintgym.envs.engine.compiling import bind
from maintgym.envs.errors import InputError, TooLargeError, warn
from maintgym.envs.suites.suite import Suite

MAX_CELLS = 100_000_000
"""The most numbers that a batch's observations may hold."""
COST, ELAPSED = kernels.COST, kernels.ELAPSED
"""The first two rows of `Batch.report`."""

MOST_STEPS_WITH_NO_END = 2_000_000
LEAST_ROWS_COUNTED = 10
"""A step of a smaller batch takes about as long as one of so many rows."""
LEAST_PATIENCE = 10_000
"""Steps that an episode of a user's model may always take before it counts as endless."""

# Drawing many initial states at once spreads SciPy's cost for a call. Seeded paths depend on these.
LEAST_DRAWN = 256
SPARE_PER_ROW = 3
MOST_SPARE = 16_384


def checked_starts(model: Model, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw `count` initial states as compiled code takes them. Refuse a wrong shape."""
    states = np.require(model.start(rng, count), float, ["C", "W"])
    visible = total_width(model.features)
    if states.ndim != 2 or len(states) != count or states.shape[1] < visible:
        raise InputError(
            f"{type(model).__name__}.start gave shape {states.shape}. It must give a row for each "
            f"of the {count} episodes, with at least the {visible} columns of its features."
        )
    return states


def _member_starts(
    suite: Suite, rng: np.random.Generator, members: object, count: int
) -> np.ndarray:
    """Draw `count` initial states of the `members` that a user named: one, or one for each row."""
    numbers = np.asarray(members)
    if not (
        numbers.dtype.kind in "iu"
        and numbers.shape in ((), (count,))
        and np.all((numbers >= 0) & (numbers < len(suite)))
    ):
        rows = f", or one for each of the {count} environments" if count > 1 else ""
        raise InputError(
            f"member must be a whole number from 0 to {len(suite) - 1}{rows}; not {members!r:.60}."
        )
    return suite.start_of(rng, np.broadcast_to(numbers, count))


class StepChecks:
    """Watches the steps of a user's model for numbers that are not finite, and endless episodes."""

    def __init__(self, model: Model, size: int) -> None:
        self._model = model
        self._lengths = np.zeros(size, dtype=np.int64)
        # An episode may outlast its horizon, if it ends at random; but not ten times over.
        horizon = model.declared.horizon or int(max(feature.high for feature in model.features))
        self._patience = None if model.step_limit else max(10 * horizon, LEAST_PATIENCE)

    def restart(self, chosen: np.ndarray) -> None:
        """Count the steps of the chosen rows from 0 again."""
        self._lengths[chosen] = 0

    def check(self, report: np.ndarray, observations: np.ndarray, playing: np.ndarray) -> None:
        """Count a step in the rows that are playing, and raise if it shows a fault."""
        name = type(self._model).__name__
        if not (np.isfinite(report).all() and np.isfinite(observations).all()):
            faulty = self._faulty_part(report, observations)
            raise InputError(f"{name}.step made {faulty} NaN or infinite. Check its arithmetic.")

        self._lengths += playing
        if self._patience and self._lengths.max() > self._patience:
            raise InputError(
                f"An episode of {name} never ends: it has run for {self._patience:,} steps. Have "
                "step return True at the horizon or, if there is none, give the model a step_limit."
            )

    def _faulty_part(self, report: np.ndarray, observations: np.ndarray) -> str:
        """Name the first part of a step's outcome that is not finite."""
        for kind, costs in zip(self._model.cost_kinds, report[kernels.BY_KIND], strict=True):
            if not np.isfinite(costs).all():
                return f"the cost {kind!r}"
        if not np.isfinite(report[ELAPSED]).all():
            return "the time elapsed"
        if not np.isfinite(observations).all():
            return "the state"
        return "a cost"  # only their sum overflowed


class EndlessCheck:
    """Refuses to go on scoring a policy whose episodes have stopped ending."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._steps = 0
        """Of the batch, since any of its episodes ended."""
        self._steps_of_rows = 0

    def check(self, playing: np.ndarray, ended: np.ndarray) -> None:
        """Count a step of the batch, and raise if it has been too long since an end."""
        if ended.any():
            self._steps = self._steps_of_rows = 0
            return
        self._steps += 1
        self._steps_of_rows += max(int(playing.sum()), LEAST_ROWS_COUNTED)
        if self._steps > self._patience and self._steps_of_rows > MOST_STEPS_WITH_NO_END:
            raise InputError(
                f"The policy may never end an episode: none has ended in {self._steps:,} steps. "
                "Give the model a discount or a horizon."
            )


def drawn_starts(
    model: Model, rng: np.random.Generator, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the next initial states for a batch of `size` rows, and a seed for each one's stream.

    There may be more of them than rows, to serve later episodes.
    """
    states_are_small = model.declared.batch_size == USUAL_BATCH
    spare = min(SPARE_PER_ROW * size, MOST_SPARE) if states_are_small else 0
    count = max(LEAST_DRAWN, size + spare)
    states = checked_starts(model, rng, count)
    seeds = rng.integers(2**64, size=count, dtype=np.uint64)
    return states, seeds


class Batch:
    """Holds an episode in each row, and overwrites `observations`, `report` and `ended` at a step.

    `report` has a column for each episode, and a row for each of `keys`: the cost, the time
    elapsed, the cost by kind, and the failures. That last row has no key if the model counts none.
    The arguments `chosen`, `playing` and `running` have a flag for each episode.
    """

    def __init__(self, model: Model, size: int) -> None:
        self.model = model
        self.suite = model if isinstance(model, Suite) else None
        """The model again, if it is a suite."""
        self.keys = ("cost", "elapsed", *(f"cost_{kind}" for kind in model.cost_kinds))
        if counts_failures(model):
            self.keys += ("failures",)
        self._reported = model.declared.reported
        self._known_width = total_width(known_features(model))

        self._scaling = scaling(model.features)
        visible = self._scaling.shape[1]
        # A suite's context stays as it is through an episode, so a step need not observe it.
        constant = 0 if self.suite is None else len(self.suite.context_names)
        self._step_scaling = self._scaling[:, : visible - constant].copy()
        if size * visible > MAX_CELLS:
            raise TooLargeError(
                f"num_envs: {size:,} environments of {visible} columns exceed the limit of "
                f"{MAX_CELLS:,} numbers. Use at most {MAX_CELLS // visible:,}."
            )

        self.observations = np.zeros((size, visible), dtype=np.float32)
        self.report = np.zeros((kernels.report_rows(len(model.cost_kinds)), size))
        self.ended = np.zeros(size, dtype=bool)
        self.everyone = np.ones(size, dtype=bool)
        """The flags that choose every row."""
        self.rng: np.random.Generator | None = None
        """The generator behind the episodes in progress."""
        self.played = np.zeros((size, width(model.action_space())))
        """The last actions, as they were played."""
        self.chosen_state = False
        """Whether the last episodes to open did so in a named state."""
        self.reveals = False
        """Whether `info` holds the columns that are declared secret."""
        self.log: Log | None = None
        self.history: History | None = None

        self._states = np.zeros((size, 0))  # the first draw of initial states shows their width
        self._streams = np.zeros((size, 1), dtype=np.uint64)
        # Scratch space for the compiled loops, which allocate nothing.
        self._rows = np.zeros(size, np.uint32)
        self._costs = np.zeros(len(model.cost_kinds))
        self._checks = StepChecks(model, size) if model.kernels.loops.foreign else None
        self._endless: EndlessCheck | None = None
        self._advance: Callable[..., None] | None = None  # the compiled loop, bound at first use
        self._forget_initial_states()

    def _forget_initial_states(self) -> None:
        """Empty the stock of initial states and seeds that were drawn ahead."""
        self._initial_states = np.zeros((0, 0))
        self._seeds = np.zeros(0, np.uint64)
        self._used = 0

    def _draw_initial_states(self, rng: np.random.Generator) -> None:
        """Draw more initial states and seeds, and put them after those that are still unused."""
        fresh, seeds = drawn_starts(self.model, rng, len(self.ended))
        if self._used < len(self._seeds):
            fresh = np.concatenate([self._initial_states[self._used :], fresh])
            seeds = np.concatenate([self._seeds[self._used :], seeds])
        self._initial_states = fresh
        self._seeds = seeds
        self._used = 0
        if not self._states.size:
            self._states = np.zeros((len(self.ended), fresh.shape[1]))

    def restart(self, rng: np.random.Generator, chosen: np.ndarray) -> None:
        """Open new episodes in the chosen rows. A generator's n-th episode is always the same."""
        if rng is not self.rng:
            self.rng = rng
            self._forget_initial_states()
        if len(self._seeds) - self._used < len(chosen):
            self._draw_initial_states(rng)
        self._used = kernels.restart(
            self._states,
            self._streams,
            self._scaling,
            self.observations,
            chosen,
            self._initial_states,
            self._seeds,
            self._used,
            self._rows,
        )

        self.chosen_state = False
        if self._checks:
            self._checks.restart(chosen)
        if self.log:
            self.log.opened(chosen, chosen_state=False)
        if self.history:
            self.history.opened(chosen)

    def restart_in(
        self, rng: np.random.Generator, chosen: np.ndarray, state: object, members: object = None
    ) -> None:
        """Open new episodes in a named `state`, of named `members` of a suite, or both.

        If that is refused, nothing changes.
        """
        if members is None or self.suite is None:
            initial_states = checked_starts(self.model, rng, len(chosen))
        else:
            initial_states = _member_starts(self.suite, rng, members, len(chosen))

        states = initial_states[chosen]
        if state is not None:
            known = known_states(self.model, state, initial_states[:, : self._known_width])
            if chosen.any():
                states = with_hidden(self.model, known[chosen], rng)
        if states.shape[1] != initial_states.shape[1]:
            raise InputError(f"state cannot be chosen: {self._lacks_draw_hidden}")

        self.restart(rng, chosen)  # for new streams; its states are then overwritten
        self._states[chosen] = states
        self.observations[chosen] = encode(self.model.features, states[:, : self._scaling.shape[1]])
        self.chosen_state = state is not None
        if self.log:
            self.log.opened(chosen, self.chosen_state)

    def redraw(self, rng: np.random.Generator, running: np.ndarray) -> None:
        """Draw anew all that the running episodes hide: their futures, and any hidden state."""
        self.rng = rng
        self._forget_initial_states()
        self._streams[:, 0] = rng.integers(2**64, size=len(running), dtype=np.uint64)
        if running.any() and self._states.shape[1] > self._known_width:
            states = with_hidden(self.model, self._states[running, : self._known_width], rng)
            if states.shape[1] == self._states.shape[1]:
                self._states[running] = states
            else:
                warn(f"The hidden state was not redrawn: {self._lacks_draw_hidden}")

    @property
    def _lacks_draw_hidden(self) -> str:
        """The advice for a model that cannot draw its hidden columns."""
        return (
            f"{type(self.model).__name__} has hidden columns. Give it draw_hidden(rng, state), "
            "which returns them all."
        )

    def advance(self, actions: np.ndarray, playing: np.ndarray) -> None:
        """Step the rows that are playing; the others report zeros.

        `actions` holds checked rows, and is changed to the actions as played.
        """
        arguments = (
            self.model.kernels.parameters,
            self._states,
            self._streams,
            self._step_scaling,
            self.observations,
            actions,
            playing,
            self.report,
            self.ended,
            self._rows,
            self._costs,
        )
        if self._advance is None:
            self._advance = bind(self.model.kernels.loops.advance, arguments)

        if self.log or self.history:
            known = self.known()
            streams = self._streams[:, 0].copy()
        self._advance(*arguments)
        self.played = actions
        if self._checks:
            self._checks.check(self.report, self.observations, playing)
        if self._endless:
            self._endless.check(playing, self.ended)
        if self.log:
            self.log.stepped(self.model, playing, known, streams, actions, self.report, self.ended)
        if self.history:
            self.history.stepped(playing, known, actions, self.report.T, self.ended, self.known())

    def refuse_endless(self, refusing: bool = True) -> None:
        """Have `advance` raise once episodes stop ending. Scoring must, and training must not."""
        patience = self.model.declared.patience
        self._endless = (self._endless or EndlessCheck(patience)) if refusing and patience else None

    def known(self) -> np.ndarray:
        """Return a copy of the observations, followed by what the optimum knows beyond them."""
        unobserved = self.model.declared.unobserved
        if not unobserved or not self._states.size:
            return self.observations.copy()
        rest = self._states[:, self.observations.shape[1] : self._known_width]
        return np.hstack([self.observations, encode(unobserved, rest)])

    def members(self) -> np.ndarray:
        """Return which member of a suite each row plays. Any other model is its own member 0."""
        if self.suite is None:
            return np.zeros(len(self.ended), int)
        return self._states[:, self._known_width - 1].astype(int)  # the last known column

    def reported(self) -> dict[str, np.ndarray]:
        """Return what the model shows in `info`, by key, with a row for each episode."""
        if self.reveals:
            return self._columns({**self._reported, **self.model.declared.secret})
        return self._columns(self._reported)

    def _columns(self, columns: Mapping[str, slice | int]) -> dict[str, np.ndarray]:
        """Return the named columns of the states, as integers."""
        return {key: self._states[:, at].astype(int) for key, at in columns.items()}

    def last_step(self) -> dict[str, np.ndarray]:
        """Return what a policy with memory may read: all that is no secret, and what was played."""
        return self._columns(self._reported) | {"played": self.played}

    def masks(self) -> np.ndarray:
        """Return which actions each row allows. Before any episode, the observations decide."""
        if not self._states.size:
            return self.model.masks(self.observations)
        return self.model.kernels.masks(self._states)

    def played_as(self) -> np.ndarray:
        """Return, by row and action, the place in `every_action` of the action that is played."""
        kernels = self.model.kernels
        space = kernels.space
        if not space.shape:
            return kernels.played_as(self._states)
        asked = every_action(space)
        states = self._states.repeat(len(asked), axis=0)
        played = kernels.nearest(states, np.tile(asked, (len(self._states), 1)))
        return numbers_of(space, played).reshape(-1, len(asked))

    def __getstate__(self) -> dict[str, object]:
        """Leave out compiled code, which is bound again, and the log, which is not the copy's."""
        return {**vars(self), "_advance": None, "log": None}


class Branches(Batch):
    """A batch that goes back to where it was opened before each step.

    So several actions are tried on common random numbers. It is opened from what is `known`.
    The rest is drawn anew, so a planner learns nothing of the episodes that they came from.
    """

    def __init__(self, model: Model, size: int) -> None:
        super().__init__(model, size)
        rng = np.random.default_rng(0)  # only the widths of what it draws are used
        initial_states = checked_starts(model, rng, 2)
        redrawn = with_hidden(model, initial_states[:, : self._known_width], rng)
        if redrawn.shape != initial_states.shape:
            raise InputError(f"The simulator cannot be restarted: {self._lacks_draw_hidden}")
        self._opened_states = self._states
        self._opened_streams = self._streams

    def open(self, rng: np.random.Generator, known: np.ndarray, repeats: np.ndarray) -> None:
        """Fill the batch with `repeats` independent copies of each row of `known`, in turn."""
        rows = np.repeat(state_rows(known_features(self.model), known), repeats, axis=0)
        states = with_hidden(self.model, rows, rng)
        self.observations[:] = np.repeat(known[:, : self.observations.shape[1]], repeats, axis=0)
        self._opened_states = states
        self._opened_streams = rng.integers(2**64, size=(len(states), 1), dtype=np.uint64)
        self._states = np.empty_like(states)

    def attempt(self, actions: np.ndarray) -> None:
        """Play one step from the opened states, as `advance` does."""
        self._states[:] = self._opened_states
        self._streams[:] = self._opened_streams
        if self._checks:
            self._checks.restart(self.everyone)
        self.advance(actions, self.everyone)
