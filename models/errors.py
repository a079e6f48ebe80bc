"""The exceptions Queuewright raises on purpose."""

from __future__ import annotations

Key = tuple[str | int, ...]


class QueuewrightError(Exception):
    """Base of every deliberate error."""


class InputError(QueuewrightError, ValueError):
    """Bad input.

    Attributes
    ----------
    problem : what is wrong, and how to fix it.
    key : the path of keys and list positions to the value at fault.
    place : the file and line, where they are known.
    """

    def __init__(self, problem: str, key: Key | str = (), place: str = "") -> None:
        self.problem = problem
        self.key: Key = (key,) if isinstance(key, str) else tuple(key)
        self.place = place
        super().__init__(problem, self.key, place)

    def under(self, *parents: str | int) -> InputError:
        """The same error, seen from an enclosing table."""
        return InputError(self.problem, (*parents, *self.key), self.place)

    def __str__(self) -> str:
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key)
        return ": ".join(part for part in (self.place, path.removeprefix("."), self.problem) if part)


class Refusal(InputError):
    """A valid model that one method cannot answer for. Another method may."""


class SolveError(QueuewrightError, ArithmeticError):
    """A numerical method could not reach a trustworthy value."""


class RunError(QueuewrightError):
    """The workers, the storage or the output files failed."""


class InternalError(QueuewrightError):
    """Queuewright broke one of its own rules, whatever the input was."""


def counted(count: float, noun: str) -> str:
    """A count with its noun, as in "1 server" and "1,200 servers"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def shown(value: object) -> str:
    """A user's value, quoted and short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."
