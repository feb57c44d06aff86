"""How an option is declared, and what follows from that: its check, and its place in a function's signature."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, NamedTuple, Self, TypeVar

from jccopf.errors import Fault, InputError, raise_faults, suggest

Documented = TypeVar("Documented", bound=Callable[..., Any])


class Check(NamedTuple):
    """The values that an option may take."""

    kind: Any  # what a valid value is converted to. For int and float it must be such a number already
    passes: Callable[[Any], bool]
    wanted: str  # ends the sentence "it must be …"

    def fault(self, name: str, value: Any) -> str | None:
        """What is wrong with a value, if anything."""
        number = {int: Integral, float: Real}.get(self.kind)
        is_typed = number is None or (isinstance(value, number) and not isinstance(value, bool))
        return None if is_typed and self.passes(value) else f"{name} is {value!r}; it must be {self.wanted}."

    def require(self, name: str, value: Any) -> None:
        """Refuse a bad value of an argument that is not a declared option."""
        if cause := self.fault(name, value):
            raise InputError(cause)


def above(floor: float) -> Check:
    return Check(float, lambda value: floor < value < math.inf, f"a finite number above {floor}")


def between(least: float, most: float) -> Check:
    return Check(float, lambda value: least <= value <= most, f"a number from {least} to {most:,}")


def fraction(percent: str, example: float) -> Check:
    return Check(float, lambda value: 0 <= value < 1, f"at least 0 and below 1. For {percent}, give {example}")


def whole(least: int, most: float = math.inf) -> Check:
    span = f", {least} or more" if most == math.inf else f" from {least} to {most:,}"
    return Check(int, lambda value: least <= value <= most, f"a whole number{span}")


class Option(NamedTuple):
    """One option's declaration, from which its keyword, its flag and its check are made."""

    default: Any
    help: str
    check: Check | None = None
    jobs: tuple[str, ...] = ()  # the functions and commands that take it
    choices: tuple[str, ...] = ()
    flag: Mapping[str, Any] | None = MappingProxyType({})  # more keywords for argparse; None for no flag
    may_be_none: bool = False  # whether None is valid although it is not the default
    may_change: bool = False  # whether a run may resume with another value
    in_summary: bool = False  # whether a result's summary holds it

    @property
    def kind(self) -> Any:
        return type(self.default) if self.check is None else self.check.kind

    def fault(self, name: str, value: Any) -> str | None:
        """What is wrong with a value, if anything."""
        if value is None and (self.default is None or self.may_be_none):
            return None
        if self.choices and value not in self.choices:
            return f"{name} is {value!r}; it must be one of {', '.join(self.choices)}.{suggest(value, self.choices)}"
        return None if self.check is None else self.check.fault(name, value)

    def typed(self, value: Any) -> Any:
        """Convert a valid value to the option's type."""
        is_plain = self.kind in (bool, int, float, str) or inspect.isfunction(self.kind)
        return self.kind(value) if is_plain and (value is not None or self.kind is bool) else value


def option(default: Any, *declaration: Any, **more: Any) -> Any:
    """A field of a `Declared` dataclass, from the arguments of `Option`."""
    return dataclasses.field(default=default, metadata={"option": Option(default, *declaration, **more)})


@dataclasses.dataclass(frozen=True)
class Declared:
    """A dataclass whose fields are options. One cannot be made with a bad value."""

    def __post_init__(self) -> None:
        declarations = self.declarations()
        _refuse(declared.fault(name, getattr(self, name)) for name, declared in declarations.items())
        for name, declared in declarations.items():
            object.__setattr__(self, name, declared.typed(getattr(self, name)))
        _refuse(self._conflicts())

    def _conflicts(self) -> Iterator[str]:
        """What is wrong with values that are each right by themselves."""
        yield from ()

    @classmethod
    def declarations(cls, job: str | None = None) -> dict[str, Option]:
        """Each option by its name: all of them, or those that a job takes."""
        options = {field.name: field.metadata["option"] for field in dataclasses.fields(cls)}
        return {name: declared for name, declared in options.items() if job is None or job in declared.jobs}


@dataclasses.dataclass(frozen=True)
class JobOptions(Declared):
    """Options that jobs take as keywords."""

    def as_plain(self, job: str) -> dict[str, Any]:
        """The values to store. Of a group, only those that are set; of a function, only that there is one."""

        def stored(value: Any) -> Any:
            if isinstance(value, Declared):
                return {
                    name: member for name, member in vars(value).items() if member != getattr(type(value), name)
                } or None
            return True if callable(value) else value

        return {name: stored(getattr(self, name)) for name in self.declarations(job)}

    @classmethod
    def given_to(cls, job: str, **keywords: Any) -> Self:
        """The options from a job's keywords. One that the job does not take is a TypeError."""
        known = cls.declarations(job)
        for name in keywords.keys() - known.keys():
            raise TypeError(f"{job}() got an unexpected keyword argument {name!r}.{suggest(name, known)}")
        return cls(**keywords)

    @classmethod
    def documenting(cls, job: str) -> Callable[[Documented], Documented]:
        """Add the job's options to a docstring."""

        def decorate(function: Documented) -> Documented:
            lines = (f"{name}: {declared.help}." for name, declared in cls.declarations(job).items())
            function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", *lines])
            return function

        return decorate

    @classmethod
    def as_keywords(cls, job: str) -> Callable[[Documented], Documented]:
        """Add the job's options to a function's docstring, and spell out its `**options` in its signature."""

        def decorate(function: Documented) -> Documented:
            signature = inspect.signature(function)
            types = {field.name: field.type for field in dataclasses.fields(cls)}
            keywords = [
                inspect.Parameter(
                    name, inspect.Parameter.KEYWORD_ONLY, default=getattr(cls, name), annotation=types[name]
                )
                for name in cls.declarations(job)
                if name not in signature.parameters
            ]
            named = list(signature.parameters.values())[:-1]
            vars(function)["__signature__"] = signature.replace(parameters=[*named, *keywords])
            return cls.documenting(job)(function)

        return decorate


def _refuse(causes: Iterator[str | None]) -> None:
    raise_faults(Fault(None, None, None, cause) for cause in causes if cause)
