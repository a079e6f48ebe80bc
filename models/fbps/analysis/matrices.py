"""Linear algebra for small complex matrices.

For a few phases, calling LAPACK costs several times the arithmetic, and numba's wrappers of it are
slow to compile. Nothing here allocates or raises: a singular matrix gives values that are not finite.
"""

from __future__ import annotations

import cmath
import math

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel

# The spacing of doubles at 1.
EPSILON = 2.2e-16


@kernel
def size(z: complex) -> float:
    """A cheap norm, at most sqrt(2) times the modulus."""
    return abs(z.real) + abs(z.imag)


@kernel
def reciprocal(z: complex) -> complex:
    scale = 1 / (abs(z.real) + abs(z.imag))
    real, imag = z.real * scale, z.imag * scale
    scale /= real * real + imag * imag
    return complex(real * scale, -imag * scale)


@kernel
def solve(matrix: Array, right: Array) -> None:
    """Overwrite `right` with matrix^-1 right, by elimination with row pivoting. `matrix` is spoilt."""
    n, columns = right.shape
    for j in range(n):
        pivot = j
        for i in range(j + 1, n):
            if size(matrix[i, j]) > size(matrix[pivot, j]):
                pivot = i
        scale = reciprocal(matrix[pivot, j])
        for k in range(j, n):
            entry = matrix[pivot, k]
            matrix[pivot, k] = matrix[j, k]
            matrix[j, k] = entry * scale
        for k in range(columns):
            entry = right[pivot, k]
            right[pivot, k] = right[j, k]
            right[j, k] = entry * scale
        for i in range(n):
            if i != j:
                factor = matrix[i, j]
                for k in range(j + 1, n):
                    matrix[i, k] -= factor * matrix[j, k]
                for k in range(columns):
                    right[i, k] -= factor * right[j, k]


@kernel
def _rotate(matrix: Array, basis: Array, row: int, x: complex, y: complex) -> None:
    """The similarity by the Givens rotation of `row` and the next that maps (x, y) to (r, 0)."""
    square = x.real * x.real + x.imag * x.imag + y.real * y.real + y.imag * y.imag
    if square < 1e-290:
        return
    scale = 1 / math.sqrt(square)
    c, s = complex(x.real * scale, x.imag * scale), complex(y.real * scale, y.imag * scale)
    c_bar, s_bar = complex(c.real, -c.imag), complex(s.real, -s.imag)
    for k in range(len(matrix)):
        a, b = matrix[row, k], matrix[row + 1, k]
        matrix[row, k] = c_bar * a + s_bar * b
        matrix[row + 1, k] = c * b - s * a
    for k in range(len(matrix)):
        a, b = matrix[k, row], matrix[k, row + 1]
        matrix[k, row] = a * c + b * s
        matrix[k, row + 1] = b * c_bar - a * s_bar
        a, b = basis[k, row], basis[k, row + 1]
        basis[k, row] = a * c + b * s
        basis[k, row + 1] = b * c_bar - a * s_bar


@kernel
def schur(source: Array, matrix: Array, basis: Array) -> float:
    """source = basis matrix basis^H with `matrix` triangular, by the QR algorithm with Wilkinson's shift.

    Returns the size below which an entry counts as 0, or infinity if there is no convergence.
    """
    n = len(matrix)
    tiny = 1e-140
    for i in range(n):
        for j in range(n):
            matrix[i, j] = source[i, j]
            basis[i, j] = 1.0 if i == j else 0.0
            tiny = max(tiny, EPSILON * size(source[i, j]))
    for j in range(n - 2):
        for i in range(n - 2, j, -1):
            _rotate(matrix, basis, i, matrix[i, j], matrix[i + 1, j])
            matrix[i + 1, j] = 0j
    last, iterations = n - 1, 0
    while last > 0:
        first = last
        while first > 0 and size(matrix[first, first - 1]) > tiny:
            first -= 1
        if first > 0:
            matrix[first, first - 1] = 0j
        if first == last:
            last, iterations = last - 1, 0
            continue
        iterations += 1
        if iterations > 200:
            return math.inf
        shift = matrix[last, last]
        gap = 0.5 * (matrix[last - 1, last - 1] - shift)
        product = matrix[last - 1, last] * matrix[last, last - 1]
        root = cmath.sqrt(gap * gap + product)
        far = gap + root if size(gap + root) > size(gap - root) else gap - root
        if iterations % 10 == 0 or size(far) == 0:  # the usual shift leaves a cyclic matrix as it is
            shift += (0.6 + 0.4j) * size(matrix[last, last - 1])
        else:
            shift -= product * reciprocal(far)
        x, y = matrix[first, first] - shift, matrix[first + 1, first]
        for i in range(first, last):
            if i > first:
                x, y = matrix[i, i - 1], matrix[i + 1, i - 1]
            _rotate(matrix, basis, i, x, y)
            if i > first:
                matrix[i + 1, i - 1] = 0j
    return tiny


@kernel
def eigenvectors(matrix: Array, basis: Array, tiny: float, values: Array, identity: Array) -> None:
    """Turn a Schur basis into eigenvectors. Leaves a copy in `matrix`, for `solve` to invert."""
    n = len(matrix)
    # From the right, each Schur vector gives way to the eigenvector that ends with it.
    for j in range(n - 1, -1, -1):
        value = matrix[j, j]
        values[j] = 1.0
        for i in range(j - 1, -1, -1):
            total = 0j
            for k in range(i + 1, j + 1):
                total += matrix[i, k] * values[k]
            gap = value - matrix[i, i]
            values[i] = total * reciprocal(gap if size(gap) > tiny else complex(tiny, 0.0))
        values[j] = value
        largest = 0.0
        for i in range(n):
            total = basis[i, j]
            for k in range(j):
                total += basis[i, k] * values[k]
            basis[i, j] = total
            largest += size(total)
        for i in range(n):
            matrix[i, j] = basis[i, j] = basis[i, j] * (1 / largest)
            identity[i, j] = 1.0 if i == j else 0.0


@kernel
def norm(matrix: Array) -> float:
    """The mean over columns of the sum of the entries' sizes."""
    total = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            total += size(matrix[i, j])
    return total / len(matrix)
