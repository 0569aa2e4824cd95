"""What a setting may be: one description that validation, widgets and flags all read."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Spec:
    """One setting. It is one of `choices`, or a number from `low` to `high`."""

    label: str = ""
    help: str = ""
    choices: tuple[str, ...] = ()  # the words that it takes
    low: float | None = None  # None: it takes no number
    high: float = math.inf
    above: bool = False  # whether `low` itself is excluded
    optional: bool = False  # whether it takes None
    several: str = ""  # "axis", "channel" or "band", if it takes one number for each

    @cached_property
    def allowed(self) -> str:
        """What it takes, in words."""
        options = [repr(choice) for choice in self.choices]
        if self.low is not None:
            bounds = f"{'above' if self.above else 'of at least'} {self.low:g}"
            bounds += f" and at most {self.high:g}" if self.high < math.inf else ""
            options.insert(
                0, f"a finite number {bounds}" if self.low > -math.inf else "a finite number"
            )
            options[1:1] = [f"one for each {self.several}"] if self.several else []
        options += ["None"] if self.optional else []
        return " or ".join(filter(None, [", ".join(options[:-1]), options[-1]]))

    def check(self, name: str, value: Any) -> Any:
        """The value as None, a word, a float or a tuple of floats."""
        refusal = f"{name} must be {self.allowed}; got {value!r:.200}"
        if value is None and self.optional:
            return None
        if isinstance(value, str) and self.choices:
            if value not in self.choices:
                raise ValueError(refusal)
            return value
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if self.several and isinstance(value, list | tuple | range) and value:
            return tuple(self._number(item, refusal) for item in value)
        return self._number(value, refusal)

    def _number(self, value: Any, refusal: str) -> float:
        if self.low is None or isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(refusal)
        number = math.nan
        with contextlib.suppress(OverflowError):
            number = float(value)
        is_within = self.low < number <= self.high or (number == self.low and not self.above)
        if not is_within or math.isinf(number):
            raise ValueError(refusal)
        return number

    def parse(self, text: str) -> Any:
        """The value that typed text stands for; `Recipe` then checks it."""
        word = text.strip().lower()
        if word in self.choices:
            return word
        if self.optional and word in ("", "none", "auto"):
            return None
        try:
            if self.low is not None:
                numbers = tuple(map(float, word.strip("()[]").split(",")))
                if len(numbers) == 1 or self.several:
                    return numbers if len(numbers) > 1 else numbers[0]
        except ValueError:
            pass
        raise ValueError(f"expected {self.allowed}; got {text!r}")


def is_count(value: Any, most: float = math.inf) -> bool:
    """Whether it is a whole number from 1 to `most`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and 1 <= int(value) <= most


def check_range(name: str, value: Any, low: float, high: float) -> None:
    """Refuse a setting that is not a number from `low` to `high`."""
    Spec(low=low, high=high).check(name, value)
