"""Describes the public interface as plain data. `python -m support.snapshots FOLDER` stores it.

Run that from tests/ at a release, into a new folder of tests/stored/. It uses public names alone.
"""

import contextlib
import inspect
import json
import pkgutil
import sys
import tempfile
from pathlib import Path
from typing import get_args

import gymnasium as gym
import numpy as np
import typer

import maintgym
from maintgym import cli, envs
from support import ROOT, command, routes

PACKAGES = ("maintgym", "maintgym.envs", "maintgym.exact", "maintgym.agents", "maintgym.fit")
METHODS = {
    "maintgym:Comparison": "plot report to_dict",
    "maintgym:Sweep": "to_csv plot to_dict",
    "maintgym:Advice": "save to_csv to_dict",
    "maintgym:Benchmark": "save_table to_dict",
    "maintgym:Simulation": "to_dict",
    "maintgym:Suite": "replace to_dict context_of",
    "maintgym.envs:Model": "preset replace to_dict read observe masks allowed",
    "maintgym.envs:LotSizing": "action decision",
    "maintgym.envs:AgeRescheduling": "action decision present_value",
    "maintgym.envs:ConditionRescheduling": "action decision",
    "maintgym.envs:ThreeStateAge": "action decision",
    "maintgym.envs:InspectionPlanning": "action decision",
    "maintgym.envs:Fleet": "action decision",
    "maintgym.envs:KOutOfN": "action decision",
    "maintgym.envs:CrackGrowth": "action decision",
    "maintgym.envs:Tabular": "from_export replace",
    "maintgym.exact:Evaluation": "value action_values",
    "maintgym.exact:Regret": "worst",
    "maintgym.exact:Solution": "value action_values",
    "maintgym.exact:PeriodSolver": "outcomes openings scored",
    "maintgym.agents:Agent": "predict save",
    "maintgym.fit:LifetimeFit": "plot write to_dict",
    "maintgym.fit:WearFit": "plot write to_dict",
    "maintgym.fit:StatesFit": "write to_dict",
}
OTHER_CALLABLES = (
    "maintgym:Suite",
    "maintgym.envs:Feature",
    "maintgym.agents:SB3VecEnv",
    "maintgym.agents:GapCallback",
    "maintgym.registration:make_env",
    "maintgym.registration:make_vector_env",
)
SOME_PRESETS = ("1-of-2", "2-of-3", "3-of-4", "2-of-4-light", "4-of-5", "2-of-3-campaign")
"""Of the systems of components, whose other presets differ from these only in size."""
VARIANTS = {
    "k-out-of-n signals": ("maintgym/KOutOfN-v0", {"observation": "signals"}),
    "k-out-of-n state": ("maintgym/KOutOfN-v0", {"observation": "state"}),
    "age-rescheduling minimal": ("maintgym/AgeRescheduling-v0", {"repair": "minimal"}),
    "suite lot-sizing@test": ("maintgym/Suite-v0", {"suite": "lot-sizing@test"}),
}
"""Dynamics that no preset has."""
QUICK = "--algorithm q-learning --steps 2000"
JSON_COMMANDS = (
    "list",
    "solve inspection-planning --rule fixed-plan",
    "simulate lot-sizing --episodes 100",
    f"train lot-sizing {QUICK}",
    "compare lot-sizing --episodes 100",
    "compare fleet --preset large --set periods=2 --episodes 100",
    "regret lot-sizing --rule separate",
    "sweep lot-sizing --vary pm_cost=100,200 --workers 1",
    f"benchmark lot-sizing {QUICK} --seeds 0 --workers 1",
    "fit lifetimes DATA/pumps.csv",
    "fit wear DATA/wear.csv",
    "fit states DATA/inspections.csv",
    "reproduce darendeliler",
    "solve k-out-of-n",
    "solve age-rescheduling --set discount_rate=0.01",
    "compare k-out-of-n --set periods=3 --episodes 100",
    "advise age-rescheduling DATA/pumps_today.csv --set lifetime.scale=5000",
    "cache",
    "compare crack-growth --preset 2-of-3 --set periods=3 --set bins=5 --episodes 100",
)


def parameters(name):
    """A callable's parameters: their names, kinds and defaults."""
    listed = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in listed
        if p.name != "self"
    ]


def public_names():
    return [f"{p}:{name}" for p in PACKAGES for name in pkgutil.resolve_name(p).__all__]


def signatures():
    names = [name for name in public_names() if inspect.isfunction(pkgutil.resolve_name(name))]
    names += [f"{owner}.{name}" for owner, listed in METHODS.items() for name in listed.split()]
    return {name: parameters(name) for name in (*names, *OTHER_CALLABLES)}


def flags(group=None, prefix=""):
    """For each command, its arguments and options, with their defaults."""
    group = group or typer.main.get_command(cli.app)
    found = {
        prefix: {
            p.opts[0] if p.param_type_name == "option" else f"argument {number}": [
                "required" if p.required else str(p.default),
                "repeats" if p.multiple or p.nargs < 0 else "once",
            ]
            for number, p in enumerate(group.params)
        }
    }
    for name, child in getattr(group, "commands", {}).items():
        found |= flags(child, f"{prefix} {name}".strip())
    return found


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, f"{prefix}[]")}
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in key_paths(item, f"{prefix}.{key}")}
    return {prefix}


def json_keys(line):
    words = [word.replace("DATA", str(ROOT / "examples" / "data")) for word in line.split()]
    return sorted(key_paths(command(*words, "--json").json))


def path(env, actions):
    """What a single or a vector environment returns under these actions, from seed 7."""
    single = isinstance(env, gym.Env)
    steps = [{"observation": env.reset(seed=7)[0]}]
    for action in actions:
        seen, reward, terminated, truncated, info = env.step(
            np.array(action, env.action_space.dtype)
        )
        flags = {"terminated": terminated, "truncated": truncated}
        steps.append({"observation": seen, "reward": reward, **flags, **info})
        steps[-1]["allowed"] = env.unwrapped.action_masks().sum(axis=-1)
        if single and (terminated or truncated):
            steps.append({"observation": env.reset()[0]})
    keys = dict.fromkeys(key for step in steps for key in step)
    return {k: np.array([s[k] for s in steps if k in s], float).ravel().tolist() for k in keys}


def _environment(env_id, options):
    env = gym.make(env_id, **options)
    model = env.unwrapped.model
    record = {
        "spec": env.spec.to_json(),
        # A suite's members are pinned by their digests, in suites.json.
        "fields": {} if isinstance(model, maintgym.Suite) else model.to_dict(),
        "reference_rate": env.unwrapped.reference_rate,
        "action_space": str(env.action_space),
        "observation_high": env.observation_space.high.tolist(),
    }
    # A given rate keeps the paths apart from the solver's last digits.
    options = {**options, **({"reference_rate": 10.0} if record["reference_rate"] else {})}
    record |= {"id": env_id, "options": options}
    for kind, made, steps in (
        ("single", gym.make(env_id, **options), 45),
        ("vector", gym.make_vec(env_id, 2, **options), 24),
    ):
        made.action_space.seed(0)
        actions = [np.asarray(made.action_space.sample()).tolist() for _ in range(steps)]
        record[kind] = {"actions": actions, "path": path(made, actions)}
    return record


def environments():
    found = {}
    for listed in command("list", "--json").json["models"]:
        field = getattr(envs, listed["id"][9:-3]).model_fields.get("actions")
        others = [{"actions": kind} for kind in get_args(field.annotation)[1:]] if field else []
        for preset in [p for p in listed["presets"] if p in SOME_PRESETS or "-of-" not in p]:
            for kind in [{}, *others]:
                name = " ".join([listed["name"], preset, *kind.values()])
                options = {"preset": preset, **kind}
                if preset == "unlike-units" and kind:  # it has no optimal rate to default to
                    options["reference_rate"] = 10.0
                found[name] = _environment(listed["id"], options)
    for name, (env_id, options) in VARIANTS.items():
        found[name] = _environment(env_id, options)
    return found


def _store(file, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        _store(folder / "environments.json", environments())
        _store(folder / "names.json", {"version": maintgym.__version__, "names": public_names()})
        _store(folder / "signatures.json", signatures())
        _store(folder / "flags.json", flags())
        _store(folder / "json-keys.json", {line: json_keys(line) for line in JSON_COMMANDS})
        _store(folder / "routes.json", {name: routes.figures(name) for name in routes.ROUTES})
        for run in Path("runs").glob("*-*.*"):
            (folder / "runs").mkdir(exist_ok=True)
            (folder / "runs" / run.name).write_bytes(run.read_bytes())
