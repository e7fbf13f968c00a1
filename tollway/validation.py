"""Turn pydantic's findings into one message that names the place and the cause."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from tollway.errors import InputError, quoted, unknown

Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], data: object, place: str) -> Model:
    """Build `model` from plain data, or raise `InputError` that starts with `place`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        findings = error.errors(include_url=False)
        # A mistyped key is also a missing one; the typo is the more useful of the two.
        first = min(findings, key=lambda finding: finding["type"] != "extra_forbidden")
        raise InputError(f"{place}: {_describe(model, first)}") from None


def _describe(model: type[BaseModel], finding: ErrorDetails) -> str:
    steps = [step for step in finding["loc"] if not _names_union_member(step)]
    if finding["type"] == "extra_forbidden":
        key = steps.pop()
        cause = unknown("key", key, _keys_at(model, steps))
    elif finding["type"] == "missing":
        cause = "is missing"
    elif finding["type"] == "value_error":
        cause = str(finding["ctx"]["error"])
    elif finding["type"] in ("model_type", "dict_type"):
        cause = f"expected keys and values, not {quoted(finding['input'])}"
    else:
        cause = finding["msg"].replace("Input should", "should").replace("tuple", "list")
        if not isinstance(finding["input"], dict | list):
            cause += f", not {quoted(finding['input'])}"
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    return f"{path.removeprefix('.')}: {cause}" if path else cause


def _names_union_member(step: int | str) -> bool:
    return isinstance(step, str) and step.startswith(("constrained-", "list["))


def _keys_at(model: type[BaseModel], steps: list[int | str]) -> list[str]:
    in_mapping = False
    for step in steps:
        if in_mapping or isinstance(step, int):
            in_mapping = False
        elif field := model.model_fields.get(step):
            model = _inner_model(field.annotation) or model
            in_mapping = getattr(field.annotation, "__origin__", None) is dict
    return list(model.model_fields)


def _inner_model(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_inner_model, get_args(annotation))), None)
