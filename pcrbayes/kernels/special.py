"""Special functions, in forms that avoid catastrophic cancellation.

A call to the C library's exp or log stops the compiler from vectorising a loop. So the functions
that inner loops need are written out in plain arithmetic.
"""

from math import exp, expm1, inf, log, log1p, pi

import numpy as np

from pcrbayes.kernels.jit import inline, jit

HALF_LOG_2PI = 0.5 * log(2 * pi)
# From this argument upwards, six terms of Stirling's series have an error of 1e-14.
_STIRLING_FROM = 8.0
# ln 2 in two parts, such that the first times any binary exponent is exact (Cody–Waite reduction).
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))


@inline
def _reduced_exp(x: float) -> tuple[float, float, float]:
    """Return 2ⁿ, r and eʳ − 1 − r, where x = n ln 2 + r and |r| ≤ ½ ln 2."""
    x = -708.0 if x < -708.0 else 709.0 if x > 709.0 else x
    n = np.rint(x * (1 / log(2.0)))
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    # The Taylor series to r¹³ has an error of 1e-16. Estrin's scheme evaluates its parts in
    # parallel.
    q = r * r
    high = (1 / 3628800 + r * (1 / 39916800)) + q * (1 / 479001600 + r * (1 / 6227020800))
    middle = (1 / 720 + r * (1 / 5040)) + q * (1 / 40320 + r * (1 / 362880))
    low = (1 / 2 + r * (1 / 6)) + q * (1 / 24 + r * (1 / 120))
    power = np.int64((np.int64(np.int32(n)) + 1023) << 52).view(np.float64)
    return power, r, q * (low + (q * q) * (middle + (q * q) * high))


@inline
def plain_exp(x: float) -> float:
    """Return eˣ, with x clipped so that the result is a normal floating-point number."""
    power, r, excess = _reduced_exp(x)
    return power * (1.0 + (r + excess))


@inline
def expm1mx(x: float) -> float:
    """Return eˣ − 1 − x, with a relative error of 1e-14."""
    power, r, excess = _reduced_exp(x)
    far = inf if x > 709.0 else power * (1.0 + (r + excess)) - 1.0 - x
    return excess if power == 1.0 else far


@inline
def plain_log(x: float) -> float:
    """Return ln x, for a finite x above 1e-307.

    With x = 2ⁿ m and √½ ≤ m < √2, ln x = n ln 2 + 2 artanh f, where f = (m − 1) / (m + 1).
    """
    bits = np.float64(x).view(np.int64)
    n = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (n << 52)).view(np.float64)
    f = (mantissa - 1.0) / (mantissa + 1.0)
    # The series of 2 artanh f to f¹⁹ has an error of 1e-16.
    q = f * f
    w = q * q
    low = (1.0 + q * (1 / 3)) + w * (1 / 5 + q * (1 / 7))
    high = (1 / 9 + q * (1 / 11)) + w * ((1 / 13 + q * (1 / 15)) + w * (1 / 17 + q * (1 / 19)))
    return np.int32(n) * log(2.0) + 2.0 * f * (low + (w * w) * high)


@inline
def _stirling_series(x: float) -> tuple[float, float]:
    """Return six terms of Stirling's series, 1/(12x) − 1/(360x³) + …, and their derivative."""
    i = 1.0 / x
    q = i * i
    value = 1 / 1680 - q * (1 / 1188 - q * (691 / 360360))
    slope = 1 / 240 - q * (1 / 132 - q * (691 / 32760))
    return (
        i * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * value))),
        -q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * slope))),
    )


@inline
def stirling(x: float) -> tuple[float, float]:
    """Return Stirling's remainder, ln Γ(x) − (x − ½) ln x + x − ½ ln 2π, and its derivative.

    This is Stirling's series (NIST DLMF, 5.11.1). For 0 < x < 8, it is evaluated at x + 8 and
    brought back by the recurrence Γ(x + 1) = x Γ(x).
    """
    if not x < _STIRLING_FROM:
        return _stirling_series(x)
    # Γ(x + 8) / Γ(x) has eight factors, which pair up into four of the form x(x + 7) + constant.
    p = x * (x + 7.0)
    a, b = p * (p + 6.0), (p + 10.0) * (p + 12.0)
    d_rising = (2.0 * x + 7.0) * ((2.0 * p + 6.0) * b + (2.0 * p + 22.0) * a)
    shifted = x + _STIRLING_FROM
    value, slope = _stirling_series(shifted)
    growth = plain_log(shifted / x)
    square = shifted * shifted
    rest = plain_log(a * b / ((square * square) * (square * square)))
    return (
        value + (x - 0.5) * growth - rest - _STIRLING_FROM,
        slope + growth + 0.5 / x - 0.5 / shifted - d_rising / (a * b),
    )


@jit
def log1mexp(x: float) -> float:
    """Return ln(1 − eˣ) for x ≤ 0, switching formula at −ln 2 as Mächler (2012) recommends."""
    return log(-expm1(x)) if x > -0.693 else log1p(-exp(x))


@jit
def logaddexp(a: float, b: float) -> float:
    """Return ln(eᵃ + eᵇ)."""
    if a < b:
        a, b = b, a
    return a if b == -inf else a + log1p(exp(b - a))
