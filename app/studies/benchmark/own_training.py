"""A user's own training function, which `benchmark` runs beside our learners."""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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
from maintgym.registration import make_env
from maintgym.studies.provenance import Code, code_of

SIGNATURE = "def train(env, seed, report): ..., where report may be left out"


class Trained(NamedTuple):
    """What a user's function returns or reports."""

    policy: Any
    wrappers: Any = None
    """The wrapped environment that the policy needs, or a function that wraps one."""

    @classmethod
    def of(cls, given: object) -> "Trained":
        if not isinstance(given, tuple):
            return cls(given)
        if len(given) != 2 or not (is_env(given[1]) or callable(given[1])):
            raise InputError(
                "A training function must give a policy, or a pair: the policy, and either the "
                "wrapped environment that it needs or a function that wraps one."
            )
        return cls(*given)

    def on(self, model: Model, trained_on: Model) -> tuple[EnvLike, PolicyLike]:
        """The environment and the policy to score, for a gap on `model`."""
        policy = self.policy
        ours = isinstance(getattr(policy, "policy", policy), Policy) or isinstance(policy, Pinned)
        if not (ours or model == trained_on or same_coding(trained_on, model)):
            policy = pin(policy, trained_on)
        if self.wrappers is None:
            return model, policy
        env = self.wrappers if is_env(self.wrappers) else self.wrappers(environment(model))
        if (own := model_of(env)) == model:
            return env, policy
        if not is_env(self.wrappers) or wrappers_of(env, own).unknown:
            raise InputError(
                f"The policy's wrappers are around {title(own)} with other fields than it is "
                "scored on. Give a function that wraps the environment which it is passed."
            )
        return model, actor_for(env, self.policy)


def environment(model: Model) -> gym.Env:
    """With a `spec`, from which Gymnasium makes more of it."""
    env = make_env(model)
    # The id is no registered one, since that would quietly stand for the default preset.
    env.spec = replace(
        gym.spec("maintgym/Suite-v0"),
        id=f"maintgym/Task{uuid.uuid4().hex}-v0",
        kwargs={"model": model},
    )
    return env


@dataclass(frozen=True)
class OwnTraining:
    reference: str
    """`module:function`, or just a name."""
    source: str
    """Of the function's file. It goes with a job to a cluster."""
    code: Code
    pickled: bytes | None = None
    """The function, if it was given itself and not by name."""

    @classmethod
    def named(cls, reference: str, settings: Settings) -> "OwnTraining":
        """Import the function, and check that it can be called with the settings."""
        if not catalog.is_reference(reference):
            raise InputError(
                f"{reference!r} must have the form module:function, such as mine:train."
            )
        module, _, name = reference.partition(":")
        imported = catalog.users_module(module)
        if not callable(function := getattr(imported, name, None)):
            raise InputError(f"{module} has no function called {name}. Write {SIGNATURE}.")
        with _checking(reference, function, settings):
            source = inspect.getsource(imported)
        return cls(reference, source, code_of(function, source))

    @classmethod
    def of(cls, name: str, function: Callable[..., object], settings: Settings) -> "OwnTraining":
        """Its pickle holds a script's function whole, with the values that it refers to."""
        with _checking(name, function, settings):
            return cls(name, "", code_of(function), cloudpickle.dumps(function))

    def function(self, on_cluster: bool) -> Callable[..., object]:
        if self.pickled:
            return cloudpickle.loads(self.pickled)
        module, _, name = self.reference.partition(":")
        return getattr(
            _rebuilt(module, self.source) if on_cluster else catalog.users_module(module), name
        )

    def train(
        self, model: Model, seed: int, settings: Settings, on_cluster: bool
    ) -> tuple[Trained, Recorder]:
        """What the function returns, and what it reported on the way."""
        # The environment comes first, since solving for its reference rate is no part of training.
        env = environment(model)
        assert env.spec
        gym.registry[env_id := env.spec.id] = env.spec
        try:
            function, recorder = self.function(on_cluster), Recorder(model)

            def report(steps: int, policy: object) -> None:
                steps = whole_number("The steps given to report", steps, 0)
                if isinstance(model, Suite):  # a curve would be of the training members
                    recorder.steps = steps
                    return
                scored, own = Trained.of(policy).on(model, model)
                recorder.record(steps, own, scored)

            result = function(env, seed, **_keywords(function, report, settings))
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


@contextlib.contextmanager
def _checking(name: str, function: Callable[..., object], settings: Settings) -> Iterator[None]:
    try:
        inspect.signature(function).bind(None, 0, **_keywords(function, print, settings))
        yield
    except (TypeError, ValueError, OSError, pickle.PicklingError) as error:
        raise InputError(
            f"Cannot use {name}: {error}. In a Python file, write {SIGNATURE}, with a "
            "keyword for --steps and each --setting that you give."
        ) from None


def _keywords(function: Callable[..., object], report: object, settings: Settings) -> Settings:
    wants_report = "report" in inspect.signature(function).parameters
    return {**settings, "report": report} if wants_report else settings


@functools.cache
def _rebuilt(name: str, source: str) -> ModuleType:
    """The module as it was sent. A worker may lack its file, or have imported an older one."""
    module = ModuleType(f"{name}_{hashlib.sha256(source.encode()).hexdigest()[:10]}")
    module.__package__, module.__file__ = name.rpartition(".")[0], f"{name.replace('.', '/')}.py"
    sys.modules[module.__name__] = module  # where dataclasses and pickle look for it
    exec(compile(source, module.__file__, "exec"), vars(module))
    return module


def _where(error: Exception) -> str:
    """The last line that was reached in the function's own file."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f", at line {own[-1].lineno}" if own else ""
