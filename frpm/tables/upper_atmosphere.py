"""The U.S. Standard Atmosphere 1976 above 86 km, from its table.

There the gases separate by diffusion, and the standard has no closed form for the pressure P or the
molar mass M. So ln P, the molecular-scale temperature T_M = T M₀ / M and the kinetic temperature T
are each interpolated in the geopotential height H. Between two knots a distance d apart, with the
values y₀, y₁, the slopes s₀, s₁, the secant m = (y₁ - y₀) / d and x = H - H₀,

    y = y₀ + s₀ x + (3 m - 2 s₀ - s₁) x² / d + (s₀ + s₁ - 2 m) x³ / d².

Neighbouring pieces share a value and a slope. The pieces are these:

    85.9 to 86 km       From the highest layer to the table. It rounds off the kink at 86 km, and
                        takes up the 0.08 K by which T_M exceeds T there.
    86 to 1,000 km      A cubic spline through the table.
    1,000 to 1,200 km   Parabolas on which the temperatures level off.
    Above 1,200 km      Isothermal and hydrostatic: d ln P / dH = -g / (R T_M). H is always less
                        than the Earth's radius, so P stays positive at any distance.
"""

from collections.abc import Callable, Sequence

import numpy as np

from frpm.arguments import ModelValue
from frpm.tables.lookup import TableEntries
from frpm.tables.seams import Seams

# Rows of the standard's Table I: the geometric altitude in km, P in Pa, and T_M and T in K. They
# are closest near 100 km, where the slope of P jumps, and 110 km, where the curvature of T does.
TABLE = (
    (86, 3.7338e-1, 186.95, 186.87),
    (88, 2.6173e-1, 187.03, 186.87),
    (91, 1.5381e-1, 187.36, 186.87),
    (95, 7.5966e-2, 189.92, 188.42),
    (98, 4.5057e-2, 194.48, 191.72),
    (100, 3.2011e-2, 198.99, 195.08),
    (102, 2.3144e-2, 204.88, 199.53),
    (106, 1.2454e-2, 222.09, 212.89),
    (109, 8.1142e-3, 243.53, 230.33),
    (110, 7.1042e-3, 254.93, 240.00),
    (111, 6.2614e-3, 268.91, 252.00),
    (114, 4.4473e-3, 311.40, 288.00),
    (120, 2.5382e-3, 397.91, 360.00),
    (125, 1.7354e-3, 468.35, 417.23),
    (135, 9.3568e-4, 596.44, 516.59),
    (150, 4.5422e-4, 762.35, 634.39),
    (170, 2.1210e-4, 945.46, 747.57),
    (200, 8.4736e-5, 1161.85, 854.56),
    (250, 2.4767e-5, 1420.80, 941.33),
    (300, 8.7704e-6, 1594.83, 976.01),
    (400, 1.4518e-6, 1804.54, 995.83),
    (500, 3.0236e-7, 2019.69, 999.24),
    (575, 1.1028e-7, 2347.24, 999.78),
    (650, 4.8865e-8, 2980.36, 999.93),
    (700, 3.1908e-8, 3621.27, 999.97),
    (750, 2.2599e-8, 4402.64, 999.99),
    (850, 1.3415e-8, 5973.45, 1000.00),
    (900, 1.0873e-8, 6577.11, 1000.00),
    (950, 8.9816e-9, 7026.78, 1000.00),
    (1000, 7.5138e-9, 7351.15, 1000.00),
)
JOIN_ALTITUDE = 85900.0  # m: near enough to 86 km to change the density by under 0.02%
ISOTHERMAL_ALTITUDE = 1200e3  # m: about where the trend of the table's last rows levels T_M off


def _spline_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The slopes s at the knots x of a cubic spline through each column of y.

    With the widths d and the secants m, the second derivative is continuous at knot k if

        d[k] s[k-1] + 2 (d[k-1] + d[k]) s[k] + d[k-1] s[k+1] = 3 (d[k] m[k-1] + d[k-1] m[k]).

    The slope at each end is that of the parabola through the three nearest knots.
    """
    d = np.diff(x)
    m = np.diff(y, axis=0) / d[:, None]
    matrix, right = np.eye(len(x)), np.gradient(y, x, axis=0, edge_order=2)
    for k in range(1, len(x) - 1):
        matrix[k, k - 1 : k + 2] = d[k], 2 * (d[k - 1] + d[k]), d[k - 1]
        right[k] = 3 * (d[k] * m[k - 1] + d[k - 1] * m[k])
    return np.linalg.solve(matrix, right)


def _cubics(x: np.ndarray, y: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The coefficients, by power, piece and column, for the values y and slopes s at the knots x.

    Piece k ends at knot k. Piece 0, below the knots, is zero, and the last one is a straight line.
    """
    d = np.diff(x)[:, None]
    m = np.diff(y, axis=0) / d
    coefficients = np.zeros((4, len(x) + 1, y.shape[1]))
    coefficients[:2, 1:] = y, s
    coefficients[2:, 1:-1] = (3 * m - 2 * s[:-1] - s[1:]) / d, (s[:-1] + s[1:] - 2 * m) / d**2
    return coefficients


class UpperAtmosphere:
    """P, T_M and T from `JOIN_ALTITUDE` up, in SI units.

    Args:
        geopotential: Gives the geopotential height of a geometric altitude.
        g_over_r: Gravity at sea level over the gas constant of air there, in K/m.
        layer: The pressure, temperature and lapse rate of the layer below, at `JOIN_ALTITUDE`.
    """

    def __init__(
        self,
        geopotential: Callable[[np.ndarray], np.ndarray],
        g_over_r: float,
        layer: Sequence[float],
    ) -> None:
        kilometres, pressures, *temperatures = np.transpose(TABLE)
        altitudes = np.array([JOIN_ALTITUDE, *1e3 * kilometres, ISOTHERMAL_ALTITUDE])
        heights = geopotential(altitudes)
        # A row for each knot, and a column for each of ln P, T_M and T.
        values, slopes = np.zeros((2, len(heights), 3))

        pressure, temperature, lapse_rate = layer
        values[0] = np.log(pressure), temperature, temperature
        slopes[0] = -g_over_r / temperature, lapse_rate, lapse_rate

        values[1:-1] = np.column_stack([np.log(pressures), *temperatures])
        slopes[1:-1] = _spline_slopes(heights[1:-1], values[1:-1])

        # A parabola rises by its width times the mean of its end slopes.
        width = heights[-1] - heights[-2]
        values[-1] = values[-2] + width * slopes[-2] / 2
        slopes[-1, 0] = -g_over_r / values[-1, 1]
        values[-1, 0] += width * slopes[-1, 0] / 2

        self._knots = Seams(altitudes)
        self._bases = TableEntries([0.0, *heights])
        self._coefficients = [
            [TableEntries(power) for power in column]
            for column in _cubics(heights, values, slopes).transpose(2, 0, 1)
        ]

    def covers(self, altitude: ModelValue) -> ModelValue:
        """Whether a geometric altitude is at or above the join."""
        return self._knots.beside(altitude, 0) <= altitude

    def __call__(self, altitude: ModelValue, height: ModelValue) -> tuple[ModelValue, ...]:
        """P, T_M and T at a geometric altitude and its geopotential height."""
        piece = self._knots.count_up_to(altitude)
        x = height - self._bases[piece]
        log_pressure, molecular, kinetic = (
            a[piece] + x * (b[piece] + x * (c[piece] + x * d[piece]))
            for a, b, c, d in self._coefficients
        )
        return np.exp(log_pressure), molecular, kinetic
