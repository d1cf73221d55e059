"""Makes `help` on a model show its fields and its own members, and nothing of pydantic's."""

import inspect
import textwrap
from typing import TYPE_CHECKING

from pydantic import BaseModel
from pydantic.fields import FieldInfo

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class Documented(ModelMetaclass):
    """The type of model classes. `help` and tab completion show what `dir` lists."""

    def __dir__(cls) -> list[str]:
        hidden = set(dir(BaseModel))
        return [name for name in super().__dir__() if name[0] != "_" and name not in hidden]

    @property
    def __signature__(cls) -> inspect.Signature:
        """The fields as keywords. pydantic's own would spell out every validator."""
        fields: dict[str, FieldInfo] = getattr(cls, "model_fields", {})
        keyword = inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature(
            [inspect.Parameter(name, keyword, default=_default(f)) for name, f in fields.items()]
        )

    @__signature__.setter
    def __signature__(cls, ignored: object) -> None:
        pass


def _default(field: FieldInfo) -> object:
    if field.is_required():
        return inspect.Parameter.empty
    return ... if field.default_factory else field.default


def with_fields(docstring: str, fields: dict[str, FieldInfo]) -> str:
    """A class's docstring, with its fields listed ahead of any `Raises` or `Example`."""
    lines = ["Args:"]
    for name, field in sorted(fields.items(), key=lambda item: not item[1].is_required()):
        sentences = [f"{field.description}."] if field.description else []
        if field.default_factory:
            sentences.append("By default it follows from the other fields.")
        elif not field.is_required():
            sentences.append(f"By default {field.default!r}.")
        entry = " ".join([f"{name}:", *sentences])
        lines.append(textwrap.fill(entry, 92, initial_indent=" " * 4, subsequent_indent=" " * 8))
    paragraphs = inspect.cleandoc(docstring).split("\n\n")
    later = [k for k, text in enumerate(paragraphs) if text.startswith(("Raises:", "Example:"))]
    paragraphs.insert(min(later, default=len(paragraphs)), "\n".join(lines))
    return "\n\n".join(paragraphs)
