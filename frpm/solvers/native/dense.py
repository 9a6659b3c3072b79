"""Factor the dense blocks of a stage, and solve with their factors, in compiled code.

Matrices are flat, in LAPACK's column-major order, and so are its factors. On a small block LAPACK's
overhead exceeds its arithmetic, so the loops here take its place, with the operations of `rows`.
"""

from frpm.jit.loops import Floats, Indices, inner
from frpm.solvers.native.lapack import LOWER, NO, RIGHT, UNIT, UPPER, fortran
from frpm.solvers.native.rows import add_multiple, combine, dot, swap

# Blocks of more rows than this go to LAPACK.
MAX_SMALL_BLOCK = 72
# LDLᵀ takes a diagonal entry as it comes if it is at least this fraction of the largest below it.
# The value is that which sparse solvers commonly use.
PIVOT_THRESHOLD = 1e-2
# The columns in one panel of LAPACK's LDLᵀ.
PANEL = 64


# LU factors, A = P L U


@inner
def factor_lu(lu: Floats, size: int, pivots: Indices) -> bool:
    """LU with partial pivoting, in place. False if singular. As in dgetrf, pivots count from 1."""
    if size > MAX_SMALL_BLOCK:
        return fortran("dgetrf", (size, size, lu, size, pivots, 0)) == 0
    for k in range(size):
        column, best, largest = lu[k * size :], k, 0.0
        for i in range(k, size):
            if abs(column[i]) > largest:
                best, largest = i, abs(column[i])
        if largest == 0:
            return False
        pivots[k] = best + 1
        if best != k:
            for j in range(0, size * size, size):
                lu[j + k], lu[j + best] = lu[j + best], lu[j + k]
        inverse = 1 / column[k]
        for i in range(k + 1, size):
            column[i] *= inverse
        for j in range((k + 1) * size, size * size, size):
            if lu[j + k] != 0:
                add_multiple(lu[j:], column, -lu[j + k], k + 1, size)
    return True


@inner
def divide_by_lu(lu: Floats, size: int, pivots: Indices, rows: Floats, width: int) -> None:
    """Overwrite the `size` rows of a matrix B, each of `width` entries, with those of A⁻ᵀB."""
    if size > MAX_SMALL_BLOCK:
        fortran("dtrsm", (RIGHT, UPPER, NO, NO, width, size, 1.0, lu, size, rows, width))
        fortran("dtrsm", (RIGHT, LOWER, NO, UNIT, width, size, 1.0, lu, size, rows, width))
    else:
        for j in range(size):
            combine(rows[j * width :], rows, width, lu[j * size :], j, 0, 1 / lu[j * size + j])
        for j in range(size - 2, -1, -1):
            below, factors = rows[(j + 1) * width :], lu[j * size + j + 1 :]
            combine(rows[j * width :], below, width, factors, size - 1 - j, 0, 1.0)
    for j in range(size - 1, -1, -1):
        if pivots[j] - 1 != j:
            swap(rows[j * width :], rows[(pivots[j] - 1) * width :], width)


@inner
def solve_lu(lu: Floats, size: int, pivots: Indices, x: Floats) -> None:
    """x = A⁻¹x."""
    for j in range(size):
        x[j], x[pivots[j] - 1] = x[pivots[j] - 1], x[j]
    for j in range(size):
        add_multiple(x, lu[j * size :], -x[j], j + 1, size)
    for j in range(size - 1, -1, -1):
        x[j] *= 1 / lu[j * size + j]
        add_multiple(x, lu[j * size :], -x[j], 0, j)


@inner
def solve_lu_transposed(lu: Floats, size: int, pivots: Indices, x: Floats) -> None:
    """x = A⁻ᵀx."""
    for j in range(size):
        x[j] = (x[j] - dot(lu[j * size :], x, 0, j)) * (1 / lu[j * size + j])
    for j in range(size - 1, -1, -1):
        x[j] -= dot(lu[j * size :], x, j + 1, size)
    for j in range(size - 1, -1, -1):
        x[j], x[pivots[j] - 1] = x[pivots[j] - 1], x[j]


@inner
def band_rows(band: int) -> int:
    """The entries of a column in LAPACK's band storage, which leaves room for pivoting's fill."""
    return 3 * band + 1


@inner
def divide_by_band(
    lu: Floats, size: int, band: int, pivots: Indices, rows: Floats, width: int
) -> None:
    """`divide_by_lu` with the factors from dgbtrf. Its dgbtrs would take the columns one by one."""
    for j in range(size):
        diagonal, count = j * band_rows(band) + 2 * band, min(j, 2 * band)
        above, factors = rows[(j - count) * width :], lu[diagonal - count :]
        combine(rows[j * width :], above, width, factors, count, 0, 1 / lu[diagonal])
    for j in range(size - 1, -1, -1):
        diagonal, count = j * band_rows(band) + 2 * band, min(size - 1 - j, band)
        combine(
            rows[j * width :], rows[(j + 1) * width :], width, lu[diagonal + 1 :], count, 0, 1.0
        )
        swap(rows[j * width :], rows[(pivots[j] - 1) * width :], width)


# Partial LDLᵀ factors of a symmetric matrix


@inner
def eliminate_in_order(m: Floats, width: int, own: int) -> int:
    """Eliminate up to `own` leading unknowns, while none needs pivoting. Returns their number.

    `m` holds the lower triangle. Their columns become those of L·D, and their rows those of Lᵀ.
    The rest of the triangle becomes their Schur complement.
    """
    done = own if width <= 2 * MAX_SMALL_BLOCK else 0
    for j in range(width if done else 0):
        column = m[j * width :]
        combine(column, m, width, column, min(j, done), j, 1.0)
        if j < done:
            limit, is_stable = abs(column[j]) / PIVOT_THRESHOLD, column[j] != 0
            for i in range(j + 1, own):
                is_stable &= abs(column[i]) <= limit
            if not is_stable:
                done = j
                continue
            inverse = 1 / column[j]
            for i in range(j + 1, width):
                m[i * width + j] = column[i] * inverse
    return done


@inner
def eliminate_with_pivoting(
    m: Floats, width: int, own: int, others: int, pivots: Indices, work: Floats
) -> int:
    """Eliminate the `own` leading unknowns V by LAPACK's dsytrf, which pivots among them.

    With the `others` A, C_vv⁻¹ C_va goes into the upper right of `m`, whose columns are `width`
    apart, and C_aa becomes the Schur complement. Returns the number of negative eigenvalues of
    C_vv, or −1 if it is singular.
    """
    if fortran("dsytrf", (LOWER, own, m, width, pivots, work, own * PANEL, 0)) != 0:
        return -1
    # A 2×2 pivot has one eigenvalue of each sign. LAPACK marks both of its rows by a negative
    # index, which is huge when read as unsigned.
    paired = negative = 0
    for i in range(own):
        paired += pivots[i] > own
        negative += (pivots[i] <= own) & (m[i * width + i] < 0)
    if others:
        for a in range(own, own + others):
            for v in range(own):
                m[a * width + v] = m[v * width + a]
        gains = m[own * width :]
        fortran("dsytrs", (LOWER, own, others, m, width, pivots, gains, width, 0))
        fortran("dgemm", (NO, NO, others, others, own, -1.0, m[own:], width, gains, width, 1.0,
                          gains[own:], width))  # fmt: skip
    return negative + paired // 2
