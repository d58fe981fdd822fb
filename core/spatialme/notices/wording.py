"""Sentences in which our own names stand apart from all other text.

A surface may replace a `Name`, as the command replaces a field by its flag. It leaves every string as it is, so a
user's column is never reworded, whatever it is called.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from string import Formatter
from typing import Any


@dataclass(frozen=True)
class Name:
    """A name of spatialme's own: a request field, with the value to give it if any; or else a method or a result."""

    name: str
    value: str | None
    is_field: bool

    def __str__(self) -> str:
        return f"`{self.name}`" if self.value is None else f"`{self.name}: {self.value}`"


Words = tuple[str | Name, ...]
# What a surface calls a request field, or None if it has no name of its own for it.
Naming = Callable[[Name], str | None]

_MARKED = re.compile(r"(`[^`]+`|\[[^]]+\])")
_QUOTED_OR_NAME = re.compile(r"(?<!\w)'.*?'(?!\w)|`([a-z_.]+)(?:: ([\w.]+))?`", re.DOTALL)


def as_fields(name: Name) -> None:
    """Keep the request's own names, as the API, the library and R do."""


def fill(template: str, /, **facts: Any) -> Words:
    """Return the words of a template, in which [field] or [field: value] is a request field and `name` any other name.

    A {fact} is formatted as by `str.format` and stays plain text. A fact that is itself `Words` keeps its names.
    """
    pieces: list[str | Name] = []
    for index, part in enumerate(_MARKED.split(template)):
        if index % 2:
            name, _, value = part[1:-1].format_map(facts).partition(": ")
            pieces.append(Name(name, value or None, is_field=part.startswith("[")))
        else:
            pieces += _with_facts(part, facts)
    return _merged(pieces)


def _with_facts(text: str, facts: Mapping[str, Any]) -> Iterator[str | Name]:
    for literal, key, specification, _ in Formatter().parse(text):
        yield literal
        if key is None:
            continue
        if isinstance(facts[key], tuple):
            yield from facts[key]
        else:
            yield format(facts[key], specification or "")


def _merged(pieces: Iterable[str | Name]) -> Words:
    merged: list[str | Name] = []
    for piece in filter(None, pieces):
        if isinstance(piece, str) and merged and isinstance(merged[-1], str):
            merged[-1] += piece
        else:
            merged.append(piece)
    return tuple(merged)


def recognise(text: str) -> Words:
    """Return the words of an error that is only text. Errors quote a user's names, so what is quoted is left alone."""
    pieces: list[str | Name] = []
    done = 0
    for found in _QUOTED_OR_NAME.finditer(text):
        if found[1]:
            pieces += [text[done : found.start()], Name(found[1], found[2], is_field=True)]
            done = found.end()
    return _merged([*pieces, text[done:]])


def sentences(parts: Iterable[Words]) -> Words:
    """Return the parts one after another, with a space between them."""
    spaced = [piece for part in parts if part for piece in (" ", *part)]
    return _merged(spaced[1:])


def renamed(words: Words, naming: Naming) -> Words:
    """Return the words with each field that a surface has a name for replaced by that name."""
    return tuple((naming(piece) or piece) if isinstance(piece, Name) and piece.is_field else piece for piece in words)


def as_text(words: Words, naming: Naming = as_fields) -> str:
    return "".join(map(str, renamed(words, naming)))


@dataclass(frozen=True)
class Remedy:
    """One thing to do. It names the request `fields` to change, or the `methods` of which to run one."""

    words: Words
    fields: tuple[str, ...]
    methods: tuple[str, ...]

    @classmethod
    def of(cls, words: Words, methods: Iterable[str] = ()) -> "Remedy":
        fields = [piece.name for piece in words if isinstance(piece, Name) and piece.is_field]
        return cls(words, tuple(dict.fromkeys(fields)), tuple(methods))


def use(*methods: str) -> Remedy:
    """Return the advice to run one of some methods."""
    names = ", ".join(f"`{method}`" for method in methods)
    return Remedy.of(fill(f"Use one of {names}." if len(methods) > 1 else f"Use {names}."), methods)


@dataclass(frozen=True)
class Wording:
    """What was found, what to do about it, and the facts that were filled into both."""

    statement: Words
    remedies: tuple[Remedy, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def words(self) -> Words:
        return sentences([self.statement, *(remedy.words for remedy in self.remedies)])

    def __str__(self) -> str:
        return as_text(self.words)

    def without_advice_to_run(self, methods: Collection[str]) -> "Wording":
        kept = [remedy for remedy in self.remedies if not any(method in methods for method in remedy.methods)]
        return replace(self, remedies=tuple(kept))
