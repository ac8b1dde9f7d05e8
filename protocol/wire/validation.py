"""Checks a map from the wire against a model, and words its first fault as one line."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from protocol.errors import InputError

ModelT = TypeVar("ModelT", bound=BaseModel)


def shown(value: object, limit: int = 60) -> str:
    """A stranger's value, escaped and cut short enough to quote in a message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a map"
    text = repr(value[:limit] if isinstance(value, str | bytes) else value)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def validated(model: type[ModelT], fields: dict[str, Any], what: str, code: str) -> ModelT:
    """`fields` as a `model`, or an InputError with this `code` that names the first bad field of `what`."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        faults = error.errors(include_url=False, include_context=False)
    # A misspelt key shows as one unknown and one missing; the unknown one is the cause.
    fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])
    place = shown(".".join(map(str, fault["loc"])), 120)
    if fault["type"] == "extra_forbidden":
        problem = f"has the unknown key {place}; check its spelling, or leave it out"
    elif fault["type"] == "missing":
        problem = f"lacks {place}; add it"
    elif fault["type"] == "value_error":
        problem = f"is wrong at {place}: {fault['msg'].removeprefix('Value error, ')}"
    else:
        problem = f"has {shown(fault['input'])} for {place}: {fault['msg'][0].lower()}{fault['msg'][1:]}"
    raise InputError(f"{what} {problem}", code)
