"""How a fit on X outside memory divides the bytes that it may use."""

from dataclasses import dataclass

from ..._util import validation as check

ROW_VECTORS, COLUMN_VECTORS = 36, 24  # that a fit holds at once, of n and of d numbers for each output
UNNOTICED = 2**22  # bytes: the interpreter's own use varies by as much, so no budget is refused for fewer
SMALLEST_GRAM = 3e7  # bytes that a Gram matrix may take under any budget


@dataclass(frozen=True)
class Budget:
    total: float

    @classmethod
    def of(cls, memory: float | None) -> "Budget":
        """No more than the machine has. The default is a quarter of that."""
        limit = min(check.memory_limit(), 2.0**40)
        return cls(limit / 4 if memory is None else min(memory, limit))

    def require(self, shape: tuple[int, int], n_outputs: int, reading: float) -> None:
        """Refuse a budget that the vectors of one path point, and the `reading` of X, would already exceed."""
        least = 8.0 * n_outputs * (ROW_VECTORS * shape[0] + COLUMN_VECTORS * shape[1]) + reading
        if least > max(self.total, UNNOTICED):
            raise MemoryError(
                f"memory={self.total:.3g} is below what any fit of this X takes, for its vectors and for the parts "
                f"of X that its threads read. The least that would do is memory={1.01 * least:.3g}"
            )

    def columns(self, sparse: bool) -> float:
        """Bytes of gathered columns. Half as much again may be on its way in; sparse ones are copied as they grow."""
        return (0.15 if sparse else 0.4) * self.total

    def batch(self, n: int, d: int, n_outputs: int) -> int:
        """How many path points may share a scan. Each has about eight vectors of n numbers and four of d."""
        return int(min(max(0.2 * self.total / (8 * n_outputs * (8 * n + 4 * d)), 1), 32))

    @property
    def cached_gram(self) -> float:
        """The side of a Gram matrix that is kept beside the columns. It is copied as it grows."""
        return (max(0.1 * self.total, SMALLEST_GRAM) / 8) ** 0.5

    @property
    def reduced_gram(self) -> float:
        """The side of one that stands in for the columns. Sums and factors hold about six at once."""
        return (max(0.6 * self.total, SMALLEST_GRAM) / (6 * 8)) ** 0.5

    @property
    def band(self) -> float:
        """Bytes of tiles that may be joined side by side, to give their share of a Gram matrix."""
        return max(0.2 * self.total, 2.0**27)
