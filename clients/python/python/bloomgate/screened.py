"""The outcome of `screen`."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, Generic, TypeVar

from . import _native
from ._types import Items, Mask
from .errors import Error

Answers = TypeVar("Answers", list[bool], Mask)


@dataclass(slots=True, eq=False)
class Screened(Generic[Answers]):
    """Which candidates are ruled out, and which the exact store must be asked about."""

    candidates: list[Any]
    """The items that were screened."""
    maybe_present: Answers
    """A bool for each candidate. After an error they are all `True`, whatever the cap."""
    error: Error | None
    """Why the server gave no answer. Count it."""
    _cap: int | None = None

    @property
    def to_check(self) -> list[Any]:
        """The candidates to ask the exact store about.

        These are the "maybe"s. After an error, they are the first `max_fallthrough` candidates.
        """
        return list(compress(self.candidates, self.maybe_present))[: self._cap]

    def unseen(self, found: Items) -> list[Any]:
        """The candidates that are certainly unseen, in their order.

        `found` has those of `to_check` that the exact store holds. They are compared as keys, so
        `b"7"` finds `7`. Candidates past the cap are left out, since nothing is known of them.
        """
        seen = set(_native.spell("found", found))
        is_unseen = [not maybe for maybe in self.maybe_present]
        places = compress(range(len(is_unseen)), self.maybe_present)
        for place, key in zip(places, _native.spell("items", self.to_check), strict=False):
            is_unseen[place] = key not in seen
        return list(compress(self.candidates, is_unseen))
