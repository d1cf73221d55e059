"""A user's own training function, which `benchmark` runs beside our learners.

A model's coding is how its states and actions are written as numbers. To pin a policy is to tie it
to the model that it was trained on, so that it keeps that coding when it is scored on another.
"""

import contextlib
import copy
import functools
import hashlib
import inspect
import pickle
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from maintgym.agents.learner import Settings
from maintgym.agents.training import Recorder
from maintgym.envs import catalog
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.lookup import EnvLike, is_env, model_of
from maintgym.envs.simulation.policies import Pinned, Policy, PolicyLike
from maintgym.envs.suites.suite import Suite, title
from maintgym.exact.scoring.compatibility import same_coding
from maintgym.exact.scoring.settings import actor_for, pin
from maintgym.exact.scoring.wrappers import wrappers_of
from maintgym.offline.datasets import Dataset
from maintgym.registration import make_env, unregistered_spec
from maintgym.studies.provenance import Code, code_of

SIGNATURE = "def train(env, seed, report): ..., where report may be left out"


class Trained(NamedTuple):
    """What a user's function returns or reports."""

    policy: Any
    wrappers: Any = None
    """The wrapped environment that the policy needs, or a function that wraps one."""

    @classmethod
    def of(cls, given: object) -> "Trained":
        """Read a policy, or a pair of a policy and its wrappers."""
        if not isinstance(given, tuple):
            return cls(given)
        if len(given) != 2 or not (is_env(given[1]) or callable(given[1])):
            raise InputError(
                "A training function must give a policy, or a pair: the policy, and either the "
                "wrapped environment that it needs or a function that wraps one."
            )
        return cls(*given)

    def to_score(
        self, model: Model, trained_on: Model, equal_footing: bool
    ) -> tuple[EnvLike, PolicyLike]:
        """Return the environment and the policy to score, for a gap on `model`."""
        policy = self.policy
        # A plain function must be shown observations as they were coded in its training.
        inner = getattr(policy, "policy", policy)
        knows_its_model = isinstance(inner, Policy) or isinstance(policy, Pinned)
        if not (knows_its_model or model == trained_on or same_coding(trained_on, model)):
            policy = pin(policy, trained_on)
        if self.wrappers is None:
            return model, policy

        given_as_env = is_env(self.wrappers)
        env = self.wrappers if given_as_env else self.wrappers(environment(model, equal_footing))
        wrapped_model = model_of(env)
        if wrapped_model == model:
            return env, policy

        # The wrappers are around another model. Only those that we know can be carried over.
        if not given_as_env or wrappers_of(env, wrapped_model).unknown:
            raise InputError(
                f"The policy's wrappers are around {title(wrapped_model)} with other fields than "
                "it is scored on. Give a function that wraps the environment which it is passed."
            )
        return model, actor_for(env, self.policy)


def environment(model: Model, equal_footing: bool) -> gym.Env:
    """Make an environment of the model, with a `spec` from which Gymnasium makes more of it.

    On an `equal_footing` with our learners, its rewards do not hold the optimal cost rate.
    """
    keywords: dict[str, Any] = {"model": model}
    if equal_footing and model.declared.criterion.per_time:
        keywords["reference_rate"] = 0
    env = make_env(**keywords)
    env.spec = unregistered_spec(f"Task{uuid.uuid4().hex}", keywords)
    return env


@dataclass(frozen=True, kw_only=True)
class OwnTraining:
    """A user's training function, in a form that can be sent to another process."""

    reference: str
    """`module:function`, or just a name."""
    code: Code
    source: str = ""
    """The text of the function's file, if it was given by name. It goes with a job to a cluster."""
    pickled: bytes | None = None
    """The function, if it was given itself and not by name."""
    equal_footing: bool = False
    """Whether it must estimate a renewal model's optimal cost rate, as our learners do."""

    @classmethod
    def from_reference(cls, reference: str, settings: Settings) -> "OwnTraining":
        """Import `module:function`, and check that it can be called with the settings."""
        if not catalog.is_reference(reference):
            raise InputError(
                f"{reference!r} must have the form module:function, such as mine:train."
            )
        module_name, _, function_name = reference.partition(":")
        module = catalog.users_module(module_name)
        function = getattr(module, function_name, None)
        if not callable(function):
            raise InputError(
                f"{module_name} has no function called {function_name}. Write {SIGNATURE}."
            )
        with _checking(reference, function, settings):
            source = inspect.getsource(module)
        return cls(reference=reference, code=code_of(function, source), source=source)

    @classmethod
    def from_function(
        cls, name: str, function: Callable[..., object], settings: Settings
    ) -> "OwnTraining":
        """Pickle a function, and check that it can be called with the settings.

        The pickle holds a script's function whole, with the values that it refers to.
        """
        with _checking(name, function, settings):
            return cls(reference=name, code=code_of(function), pickled=cloudpickle.dumps(function))

    def function(self, on_cluster: bool) -> Callable[..., object]:
        """Load the function in this process. A cluster's worker builds it from its source."""
        if self.pickled:
            return cloudpickle.loads(self.pickled)
        module_name, _, function_name = self.reference.partition(":")
        if on_cluster:
            module = _module_from_source(module_name, self.source)
        else:
            module = catalog.users_module(module_name)
        return getattr(module, function_name)

    def train(
        self, model: Model, seed: int, settings: Settings, on_cluster: bool, data: Dataset | None
    ) -> tuple[Trained, Recorder]:
        """Call the function. Return its result, and the record of what it reported on the way.

        It gets a copy of any `data` in place of the environment, since other runs share that.
        """
        # The environment comes first, since solving for its reference rate is no part of training.
        env = environment(model, self.equal_footing)
        assert env.spec
        env_id = env.spec.id
        gym.registry[env_id] = env.spec  # while it trains, `gym.make` also takes the id
        try:
            function = self.function(on_cluster)
            recorder = Recorder(model)
            keywords = _keywords(function, _reporter(model, recorder, self.equal_footing), settings)
            result = function(env if data is None else copy.deepcopy(data), seed, **keywords)
        except Exception as error:  # the function is the user's, and may raise anything
            raise InputError(
                f"{self.reference} failed on {title(model)} with seed {seed}{_where(error)}: "
                f"{type(error).__name__}: {error}"
            ) from None
        finally:
            del gym.registry[env_id]
        if result is None:
            raise InputError(f"{self.reference} returned None. Have it return its policy.")
        return Trained.of(result), recorder


def _reporter(
    model: Model, recorder: Recorder, equal_footing: bool
) -> Callable[[int, object], None]:
    """Return the `report` that a user's function calls, to add a point to its learning curve."""
    has_curve = not isinstance(model, Suite)  # a suite's would be of the training members

    def report(steps: int, policy: object) -> None:
        steps = whole_number("The steps given to report", steps, 0)
        if has_curve:
            env, scored_policy = Trained.of(policy).to_score(model, model, equal_footing)
            recorder.record(steps, scored_policy, env)
        else:
            recorder.steps = steps

    return report


@contextlib.contextmanager
def _checking(name: str, function: Callable[..., object], settings: Settings) -> Iterator[None]:
    """Check that the function takes the settings. Explain a failure of that, or of the block."""
    try:
        # Nothing is called: None, 0 and `print` stand for the environment, the seed and `report`.
        inspect.signature(function).bind(None, 0, **_keywords(function, print, settings))
        yield
    except (TypeError, ValueError, OSError, pickle.PicklingError) as error:
        raise InputError(
            f"Cannot use {name}: {error}. In a Python file, write {SIGNATURE}, with a "
            "keyword for --steps and each --setting that you give."
        ) from None


def _keywords(function: Callable[..., object], report: object, settings: Settings) -> Settings:
    """Return the keywords to call the function with: the settings, and `report` if it takes it."""
    wants_report = "report" in inspect.signature(function).parameters
    return {**settings, "report": report} if wants_report else settings


@functools.cache
def _module_from_source(name: str, source: str) -> ModuleType:
    """Build a module as it was sent. A worker may lack its file, or have imported an older one."""
    digest = hashlib.sha256(source.encode()).hexdigest()[:10]
    module = ModuleType(f"{name}_{digest}")
    module.__package__ = name.rpartition(".")[0]
    module.__file__ = f"{name.replace('.', '/')}.py"
    sys.modules[module.__name__] = module  # where dataclasses and pickle look for it
    exec(compile(source, module.__file__, "exec"), vars(module))
    return module


def _where(error: Exception) -> str:
    """Name the last line that was reached in the function's own file, for an error's message."""
    trace = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in trace if frame.filename != __file__]
    if not frames:
        return ""
    users_file = frames[0].filename
    lines = [frame.lineno for frame in frames if frame.filename == users_file]
    return f", at line {lines[-1]}"
