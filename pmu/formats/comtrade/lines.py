"""The lines of a configuration section, with errors that name the line."""

import math

from pmu.core.errors import InputError
from pmu.formats.text import printable


class Lines:
    def __init__(self, text: str, label: str) -> None:
        numbered = enumerate(text.replace("\x1a", "").replace("\0", "").split("\n"), 1)
        self._lines = [(number, line) for number, line in numbered if line.strip()][::-1]
        self._label = label
        self._number = 0

    def __bool__(self) -> bool:
        return bool(self._lines)

    def coming(self, skipped: int = 0) -> str:
        """A line ahead, which stays unread."""
        return self._lines[-1 - skipped][1].strip() if len(self._lines) > skipped else ""

    def fields(self, what: str, least: int = 1) -> list[str]:
        if not self._lines:
            raise InputError(f"{self._label}: ends where {what} should be")
        self._number, line = self._lines.pop()
        fields = [printable(field).strip() for field in line.split(",")]
        if len(fields) < least:
            raise self.error(f"expected {what}, found {printable(line).strip()[:60]!r}")
        return fields

    def number(self, text: str, what: str, default: float | None = None) -> float:
        if not text and default is not None:
            return default
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{what} must be a number, not {text[:40]!r}")
        return value

    def positive(self, text: str, what: str) -> float:
        """A rate or a multiplier; 0 if there is none."""
        value = self.number(text, what, 0)
        if value and not 1e-9 <= value <= 1e9:
            raise self.error(f"{what} must be from 1e-9 to 1e9, not {text[:40]}")
        return value

    def count(self, text: str, what: str, most: float) -> int:
        value = self.number(text, what)
        if not (value.is_integer() and 0 <= value <= most):
            raise self.error(
                f"{what} must be a whole number from 0 to {most:,.0f}, not {text[:40]}"
            )
        return int(value)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self._label}, line {self._number}: {problem}")
