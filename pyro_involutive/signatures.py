"""The arguments of public classes and functions: their help, and errors for unknown ones."""

import difflib
import functools
import inspect
import re
from typing import Any, TypeVar

Public = TypeVar("Public")


def checks_keywords(public: Public) -> Public:
    """Make a misspelt keyword suggest the right one, and `help` describe inherited arguments.

    A dataclass withdraws an inherited argument with `field(init=False, metadata={"why": ...})`.
    The error then gives that reason, unless the value is None, which asks for nothing.
    """
    owner: Any = public
    function = owner.__init__ if isinstance(public, type) else owner
    parameters = inspect.signature(function).parameters
    known = [name for name, p in parameters.items() if p.kind != p.VAR_POSITIONAL]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in sorted(kwargs.keys() - known):
            if withdrawn := getattr(owner, "__dataclass_fields__", {}).get(name):
                if kwargs.pop(name) is None:
                    continue
                advice = withdrawn.metadata["why"]
            elif similar := difflib.get_close_matches(name, known, 1):
                advice = f"Did you mean {similar[0]}?"
            elif "model_kwargs" in known:
                advice = f'If it is for the model, pass model_kwargs={{"{name}": ...}}.'
            else:
                advice = f"See help(pyro_involutive.{owner.__name__})."
            raise TypeError(f"{owner.__name__} has no {name} argument. {advice}")
        return function(*args, **kwargs)

    if not isinstance(public, type):
        return checked  # type: ignore[return-value]
    owner.__init__, owner.__doc__ = checked, _with_inherited_arguments(owner, set(known))
    return public


def _with_inherited_arguments(cls: type, wanted: set[str]) -> str:
    """The docstring of `cls`, with its bases' entries for the arguments that it leaves out."""
    entries = []
    for base in cls.__mro__:
        for entry in re.finditer(
            r"^    (\w[\w, ]*): .*(\n {8}.*)*", _docstring(base), re.MULTILINE
        ):
            if (names := set(entry[1].split(", "))) & wanted:
                entries.append(entry[0])
                wanted -= names
    summary = _docstring(cls).partition("\n\nArgs:")[0]
    return "\n".join([summary, "", "Args:", *entries]) if entries else summary


def _docstring(cls: type) -> str:
    return inspect.cleandoc(cls.__doc__ or "")
