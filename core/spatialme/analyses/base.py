"""The shape of an analysis: independent chunks, then a last step that makes the result.

The library runs the chunks in turn and the workers share them out. Both get the same result.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from spatialme.progress import Progress, part_of
from spatialme.requests.base import Request
from spatialme.results.base import Result
from spatialme.tables.table import Table

R = TypeVar("R", bound=Result, covariant=True)

# Below this many rows, more BLAS threads only get in each other's way.
THREADED_ROWS = 1200
# To store: a result with its notes; one method's fit; and one line of a table, such as a row's predictions.
RESULT_BYTES, FIT_BYTES, LINE_BYTES = 24_000, 6000, 130
# A number in JSON, at its longest.
_NUMBER_BYTES = 25


def fit_bytes(terms: int) -> int:
    """Return the room for a fit and the covariance matrix of its coefficients."""
    return FIT_BYTES + terms**2 * _NUMBER_BYTES


class Analysis(ABC, Generic[R]):
    """Constructing one checks everything that can be known without fitting."""

    # The request, which with `table` (cut down to what is used) is enough to construct the analysis again.
    spec: Request
    table: Table | None
    chunks: int = 0

    @property
    @abstractmethod
    def result_bytes(self) -> int:
        """A generous guess at what its chunks, result and observations take to store."""

    def run_chunk(self, index: int, progress: Progress) -> Any:
        """Compute one chunk as plain JSON, depending on nothing but its index."""
        raise IndexError(index)

    @abstractmethod
    def finish(self, chunks: list[Any], progress: Progress) -> R: ...

    def run(self, progress: Progress | None = None) -> R:
        def part(index: int) -> Progress:
            return part_of(progress or (lambda fraction: None), index, self.chunks + 1)

        return self.finish([self.run_chunk(index, part(index)) for index in range(self.chunks)], part(self.chunks))
