"""Makes `help` and tab completion show a model's fields, and not pydantic's machinery."""

import functools
import inspect
import textwrap
from typing import TYPE_CHECKING

from pydantic import BaseModel
from pydantic.fields import FieldInfo

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

LINE_WIDTH = 92
"""The width of the list of fields, which leaves room for `help` to indent it."""


class Documented(ModelMetaclass):
    """The type of model classes. `help` and tab completion show what `dir` lists."""

    def __dir__(cls) -> list[str]:
        hidden = set(dir(BaseModel))
        return [name for name in super().__dir__() if name[0] != "_" and name not in hidden]

    @property
    def __signature__(cls) -> inspect.Signature:
        """The fields as keywords. pydantic's own would spell out every validator."""
        own_init = vars(cls).get("__init__")
        if own_init and cls.__base__ is not BaseModel:
            return inspect.signature(functools.partial(own_init, None))  # without `self`

        fields: dict[str, FieldInfo] = getattr(cls, "model_fields", {})
        parameters = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_shown_default(field))
            for name, field in fields.items()
        ]
        return inspect.Signature(parameters)

    @__signature__.setter
    def __signature__(cls, ignored: object) -> None:
        """Ignore the signature that pydantic sets on each class."""


def _shown_default(field: FieldInfo) -> object:
    """Return a field's default for a signature. It is `...` if it follows from other fields."""
    if field.is_required():
        return inspect.Parameter.empty
    return ... if field.default_factory else field.default


def with_fields(docstring: str, fields: dict[str, FieldInfo]) -> str:
    """Return a class's docstring, with its fields listed ahead of any `Raises` or `Example`."""
    required_first = sorted(fields, key=lambda name: not fields[name].is_required())
    entries = [_entry(name, fields[name]) for name in required_first]

    paragraphs = inspect.cleandoc(docstring).split("\n\n")
    later = [
        index for index, text in enumerate(paragraphs) if text.startswith(("Raises:", "Example:"))
    ]
    paragraphs.insert(min(later, default=len(paragraphs)), "\n".join(["Args:", *entries]))
    return "\n\n".join(paragraphs)


def _entry(name: str, field: FieldInfo) -> str:
    """Return a field's lines under `Args`: its description and its default."""
    sentences = [f"{field.description}."] if field.description else []
    if field.default_factory:
        sentences.append("By default it follows from the other fields.")
    elif not field.is_required():
        sentences.append(f"By default {field.default!r}.")
    text = " ".join([f"{name}:", *sentences])
    return textwrap.fill(text, LINE_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
