"""The arguments of public classes and functions: their help, and errors for unknown ones."""

import difflib
import functools
import inspect
import re
from collections.abc import Mapping
from typing import Any, TypeVar

Public = TypeVar("Public")

SECTION_BREAK = re.compile(r"\n\n(?=\w+:\n)")  # the blank line before a heading such as "Args:"
ENTRY = re.compile(r"^    \*{0,2}(\w+): .*(?:\n {8}.*)*", re.MULTILINE)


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
    owner.__init__, owner.__doc__ = checked, _with_inherited_arguments(owner, parameters)
    return public


def _with_inherited_arguments(cls: type, parameters: Mapping[str, inspect.Parameter]) -> str:
    """Return the docstring of `cls` with its bases' entries for the arguments that it leaves out.

    The positional arguments come first, in their order. The keywords follow, from the class's own
    to those of its furthest base. Sections such as "Examples:" keep their text, after "Args:".
    """
    entries: dict[str, str] = {}
    for base in cls.__mro__:
        for name, entry in argument_entries(_docstring(base)).items():
            if name in parameters:
                entries.setdefault(name, entry)
    positional = [name for name, p in parameters.items() if p.kind != p.KEYWORD_ONLY]
    ordered = [entries[name] for name in dict.fromkeys([*positional, *entries]) if name in entries]
    description, *sections = SECTION_BREAK.split(_docstring(cls))
    arguments = ["\n".join(["Args:", *ordered])] if ordered else []
    others = [section for section in sections if not section.startswith("Args:")]
    return "\n\n".join([description, *arguments, *others])


def argument_entries(docstring: str) -> dict[str, str]:
    """Return the entries under "Args:" in a docstring without indentation, by argument name."""
    sections = [x for x in SECTION_BREAK.split(docstring) if x.startswith("Args:")]
    return {entry[1]: entry[0] for section in sections for entry in ENTRY.finditer(section)}


def _docstring(cls: type) -> str:
    return inspect.cleandoc(cls.__doc__ or "")
