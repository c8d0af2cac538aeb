"""A covariance under construction, which takes little memory if most values are independent."""

import numpy as np

from orchestrator.tables.sheet import Array, Indices


class BlockDiagonal:
    """A sum of symmetric matrices that is dense only over the runs of values that they tie together."""

    def __init__(self, size: int) -> None:
        self._diagonal = np.zeros(size)
        self._squares: dict[int, Array] = {}  # by their first row; to be added to the diagonal

    @property
    def variances(self) -> Array:
        variances = self._diagonal.copy()
        for start, square in self._squares.items():
            variances[start : start + len(square)] += np.diag(square)
        return variances

    def add_variances(self, variances: Array) -> None:
        self._diagonal += variances

    def add(self, places: Indices, matrix: Array) -> None:
        if not len(places):
            return
        low, high = int(places.min()), int(places.max()) + 1
        touched = {at: old for at, old in self._squares.items() if at < high and at + len(old) > low}
        start, end = min([low, *touched]), max([high, *(at + len(old) for at, old in touched.items())])
        square = np.zeros((end - start, end - start))
        square[np.ix_(places - start, places - start)] = matrix
        for at, old in touched.items():
            square[at - start : at - start + len(old), at - start : at - start + len(old)] += self._squares.pop(at)
        self._squares[start] = square

    def scale(self, factors: Array) -> None:
        """Multiplies each standard deviation by its factor."""
        self._diagonal *= factors**2
        for start, square in self._squares.items():
            square *= np.outer(*[factors[start : start + len(square)]] * 2)

    def squares(self) -> list[Array]:
        """The matrices along the diagonal. A value that is tied to no other has one of its own."""
        squares: list[Array] = []
        start = 0
        while start < len(self._diagonal):
            square = self._squares.get(start, np.zeros((1, 1))).copy()
            square[np.diag_indices(len(square))] += self._diagonal[start : start + len(square)]
            squares.append(square)
            start += len(square)
        return squares
