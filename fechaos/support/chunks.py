"""Work on large arrays piece by piece, so that temporaries stay small."""

from collections.abc import Iterator

CHUNK = 1 << 22  # numbers in one temporary array: 34 MB, beside which Python's part of a piece is nothing


def chunks(count: int, width: int, budget: int | None = None) -> Iterator[slice]:
    """Slices that cover `count` rows of `width` numbers, each within the budget or a single row."""
    step = max(1, (budget or CHUNK) // max(1, width))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))
