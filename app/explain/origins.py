"""Where each of a model's inputs came from, so that none passes for the user's own unasked."""

from maintgym.envs.core.model import Model

FROM_PRESET = "preset's value"


def at_preset(model: Model) -> tuple[str, list[str]]:
    """The preset that the model is most like, and the fields that still have its values."""
    kind = type(model)

    def shared(name: str) -> list[str]:
        preset = kind.preset(name)
        stated = (field for field in kind.model_fields if field in kind.presets[name])
        return [field for field in stated if getattr(model, field) == getattr(preset, field)]

    presets = ((name, shared(name)) for name in getattr(kind, "presets", {}))
    return max(presets, key=lambda entry: len(entry[1]), default=("", []))


def preset_notice(model: Model) -> str | None:
    name, fields = at_preset(model)
    if not fields:
        return None
    if model == type(model).preset(name):
        return f"Every input is that of the preset {name}, and none describes your own machine."
    return (
        f"Still at the values of the preset {name}: {', '.join(fields)}. Check that they are yours."
    )


def origins(model: Model) -> dict[str, str]:
    """For each field, in a few words."""
    given = model.model_fields_set
    return {
        **{name: "given" if name in given else "default" for name in type(model).model_fields},
        **dict.fromkeys(at_preset(model)[1], FROM_PRESET),
        **{name: f"fitted to {fit.records}" for fit in model._fits for name in fit.values},
    }
