"""The questions of `init`. Each has a key, by which `--set KEY=VALUE` answers it beforehand."""

import difflib
import re
import shlex
import sys
import tomllib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeAlias, TypeVar

from pydantic import TypeAdapter, ValidationError

from tieline_core.errors import InputError
from tieline_core.settings import Table

Answer = TypeVar("Answer")
Parser: TypeAlias = Callable[[str], Answer]
"""Raises `ValueError` with the cause."""


class Questions:
    """A question that gets no answer is noted, so that `finish` can list them all at once.

    If the block that uses it fails, it prints what was typed, so that nothing is typed twice.
    """

    def __init__(self, settings: Sequence[str], *, interactive: bool) -> None:
        self._interactive = interactive
        self._given: dict[str, str] = {}
        self._typed: dict[str, str] = {}
        self._known: set[str] = set()
        self._open: dict[str, str] = {}
        for setting in settings:
            key, equals, text = map(str.strip, setting.partition("="))
            if not (key and equals and text):
                raise InputError(f"{setting!r} must be KEY=VALUE", field="--set")
            if self._given.setdefault(key, text) != text:
                raise InputError("is given twice", field=f"--set {key}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure and self._typed:
            words = (f"--set {shlex.quote(f'{key}={text}')}" for key, text in self._typed.items())
            print(f"\nTo keep your answers, add: {' '.join(words)}", file=sys.stderr)

    def given(self, key: str, parse: Parser[Answer]) -> Answer | None:
        self._known.add(key)
        try:
            return parse(self._given[key]) if key in self._given else None
        except ValueError as error:
            raise InputError(str(error), field=f"--set {key}") from None

    def given_among(self, keys: Iterable[str], prefix: str = "") -> dict[str, Any]:
        """The keys that are never asked for, but may be set."""
        values = {key: self.given(prefix + key, literal) for key in keys}
        return {key: value for key, value in values.items() if value is not None}

    def ask(
        self,
        key: str,
        question: str,
        parse: Parser[Answer],
        default: str | None = None,
        *,
        suggested: str | None = None,
    ) -> Answer | None:
        """With nobody to ask, `default` is taken. `suggested` is too unsure for that.

        A default of "" lets the question go without an answer.
        """
        if (answer := self.given(key, parse)) is not None:
            return answer
        offered = suggested or default
        shown = f" [{offered or 'none'}]" if offered is not None else ""
        while (text := self._input(f"{question}{shown}: ")) is not None:
            if not (text := text or offered or "") and offered is not None:
                return None
            try:
                if not text:
                    raise ValueError("this one needs an answer")
                answer = parse(text)
            except ValueError as error:
                print(f"  Try again: {error}")
            else:
                self._typed[key] = text
                return answer
        if default is None:
            self._open[key] = question
        elif default:
            print(f"Assumed {key}={default}")
        return parse(default) if default else None

    def confirms(self, question: str) -> bool:
        return (self._input(f"{question} [no]: ") or "").lower() in ("y", "yes")

    def finish(self) -> None:
        """Raises `InputError` if an answer is lacking, or one was given to no question."""
        if self._open:
            lines = (f"  --set {shlex.quote(key)}=...  {text}" for key, text in self._open.items())
            raise InputError("\n".join(["nothing was written; it needs these answers:", *lines]))
        for key in self._given.keys() - self._known:
            close = difflib.get_close_matches(key, self._known, n=1)
            cause = "unknown key" + (f"; did you mean {close[0]}?" if close else "")
            raise InputError(cause, field=f"--set {key}")

    def _input(self, prompt: str) -> str | None:
        """`None` when there is nobody to ask, as after the end of the input."""
        while self._interactive and sys.stdin:
            try:
                return input(prompt).strip()
            except UnicodeDecodeError:
                print("  Try again: must be UTF-8 text")
            except EOFError:
                print()
                self._interactive = False
        return None


def literal(text: str) -> Any:
    """A value as TOML would have it. Text needs no quotes, and yes and no are true and false."""
    switches = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return switches.get(text.lower(), text)


def yes_or_no(text: str) -> bool:
    if not isinstance(answer := literal(text), bool):
        raise ValueError("must be yes or no")
    return answer


def one_of(choices: Sequence[Answer]) -> Parser[Answer]:
    def parse(text: str) -> Answer:
        for choice in choices:
            if str(choice).lower() == text.lower():
                return choice
        raise ValueError(f"must be one of {', '.join(map(str, choices))}")

    return parse


def text_of(kind: Any) -> Parser[str]:
    """`kind` is the type of a field in a config, as for `number_of`."""
    return lambda text: _validated(text, kind)


def number_of(kind: Any) -> Parser[float]:
    def parse(text: str) -> float:
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)", text):
            raise ValueError("must be a number with no unit, and with a point for decimals")
        return _validated(float(text) if "." in text else int(text), kind)

    return parse


def _validated(value: Answer, kind: Any) -> Answer:
    try:
        TypeAdapter(kind, config=Table.model_config).validate_python(value)
    except ValidationError as failure:
        cause = failure.errors()[0]["msg"].removeprefix("Value error, ")
        raise ValueError(re.sub("^(Input|String) should", "must", cause)) from None
    return value
