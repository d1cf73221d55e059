"""pydantic's complaints about a model's fields, as one plain sentence."""

from pydantic import ValidationError

from maintgym.envs.errors import InputError

MOST_PROBLEMS = 5


def input_error(error: ValidationError) -> InputError:
    problems = [p for p in error.errors() if p["type"] != "default_factory_not_called"]
    lines = []
    for problem in problems[:MOST_PROBLEMS]:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError) and not problem["loc"]:
            return cause
        where = "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in problem["loc"])[1:]
        if problem["type"] == "missing":
            what = "is missing; give it a value"
        elif problem["type"] == "less_than_equal":
            what = f"should be at most {problem['ctx']['le']:g}, not {problem['input']!r:.60}"
        elif problem["type"] == "tuple_type":
            what = f"should be a list, not {problem['input']!r:.60}"
        else:
            what = str(
                cause or f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
            )
        lines.append(f"{where}: {what}" if where else what)
    return InputError(f"{error.title}: {'; '.join(lines).rstrip('.')}.")
