"""One well's melt: its negative derivative, -dF/dT, and the peaks of that."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from pcrbayes.signals.traces import ReadOnly

# °C. Every curve is resampled at this step, a tenth of the width of an amplicon's peak.
STEP = 0.25
# °C. The SD of the Gaussian kernel that smooths the derivative. It widens a peak by under a tenth.
SMOOTHING = 0.4
# °C. The SD of a second kernel, matched to a dimer's broad, low peak. It divides white noise by 5,
# and the instruments' own correlated noise by at least this gain.
BROAD_SMOOTHING, BROAD_GAIN = 1.0, 3.0
# °C. Anything broader than this is background: a primer dimer's peak is up to 10 °C at its foot.
BACKGROUND_WIDTH = 14.0
# °C. Instruments pad the ends of their derivatives, so no peak is sought this near to one.
MARGIN = 1.0
# A melt has at least this many readings, over at least this many °C, within this range.
FEWEST_READINGS, LEAST_SPAN, TEMPERATURE_RANGE = 12, 8.0, (20.0, 105.0)
# °C. Errors this far apart are independent, even where the readings are 1 °C apart.
NOISE_LAG = 1.5
# Under 1% of simulated melts of white noise alone have a peak of this many SDs.
PEAK_SDS = 7.0


def _empty() -> NDArray:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Melt(ReadOnly):
    """A melt as a curve, as the instrument's list of peaks, or as both.

    Attributes
    ----------
    temperatures, derivative : ndarray
        The smoothed -dF/dT at every `STEP`. Both are empty if only the peaks are known.
    peaks, heights : ndarray
        The instrument's melting temperatures, tallest first. A height is NaN where the peak is
        known only to be lower than the first. Peaks of unknown order have equal heights.

    Examples
    --------
    >>> degrees = np.arange(65, 95, 0.5)
    >>> round(Melt.from_curve(degrees, 1 / (1 + np.exp(2 * (degrees - 82.2)))).tm, 1)
    82.2
    >>> Melt.from_peaks([74.5, 83.0], [120, 900]).tm
    83.0
    """

    temperatures: NDArray = field(default_factory=_empty)
    derivative: NDArray = field(default_factory=_empty)
    peaks: NDArray = field(default_factory=_empty)
    heights: NDArray = field(default_factory=_empty)

    @classmethod
    def from_curve(
        cls, temperatures: ArrayLike, readings: ArrayLike, *, differentiated: bool = False
    ) -> Self:
        """Resample and smooth fluorescence, or its negative derivative. A short one is empty."""
        x, y = np.asarray(temperatures, float), np.asarray(readings, float)
        read = np.isfinite(y) & (x >= TEMPERATURE_RANGE[0]) & (x <= TEMPERATURE_RANGE[1])
        x, y = x[read], y[read]
        if len(x) < FEWEST_READINGS or np.ptp(x) < LEAST_SPAN:
            return cls()
        # Readings that are closer than the step are averaged, so that none is wasted.
        _, bins, sizes = np.unique(np.round(x / STEP), return_inverse=True, return_counts=True)
        x, y = np.bincount(bins, x) / sizes, np.bincount(bins, y) / sizes
        grid = STEP * np.arange(np.ceil(x[0] / STEP), np.floor(x[-1] / STEP) + 1)
        resampled = np.interp(grid, x, y)
        derivative = resampled if differentiated else -np.gradient(resampled, STEP)
        return cls(grid, _smooth(derivative, SMOOTHING))

    @classmethod
    def from_peaks(cls, peaks: ArrayLike, heights: ArrayLike | None = None) -> Self:
        """Take an instrument's peaks. Without `heights`, the first must be the tallest."""
        tms = np.asarray(peaks, float)
        sizes = np.full(len(tms), np.nan) if heights is None else np.asarray(heights, float)
        kept = (tms >= TEMPERATURE_RANGE[0]) & (tms <= TEMPERATURE_RANGE[1]) & ~(sizes <= 0)
        order = np.argsort(-sizes[kept], kind="stable")
        return cls(peaks=tms[kept][order], heights=sizes[kept][order])

    def merge(self, other: "Melt") -> "Melt":
        """Add what another export of the same melt has and this one lacks."""
        melt = self
        if not self.derivative.size:
            melt = replace(melt, temperatures=other.temperatures, derivative=other.derivative)
        if other.peaks.size and (not self.peaks.size or other._has_heights > self._has_heights):
            melt = replace(melt, peaks=other.peaks, heights=other.heights)
        return melt

    @property
    def _has_heights(self) -> bool:
        return bool(np.isfinite(self.heights).all() and (self.heights != 1).any())

    @cached_property
    def excess(self) -> NDArray:
        """The derivative above its background."""
        return _top_hat(self.derivative)

    @cached_property
    def _product(self) -> NDArray:
        """The same, smoothed for broad peaks and cleared of noise. It is 0 if it has no peak."""
        if not self.derivative.size:
            return _empty()
        excess, noise = _top_hat(_smooth(self.derivative, BROAD_SMOOTHING)), self.noise / BROAD_GAIN
        # The background follows the troughs of the noise, which lie about two SDs down.
        return np.maximum(excess - 2 * noise, 0) * (excess.max() > self._least_peak(noise))

    def _least_peak(self, noise: float) -> float:
        # Differentiating a constant leaves rounding errors, which are no peak either.
        return max(PEAK_SDS * noise, 1e-6 * np.abs(self.derivative).max(), 1e-12)

    @cached_property
    def noise(self) -> float:
        """The SD of the derivative's noise, from the median size of its second differences."""
        lag = round(NOISE_LAG / STEP)
        values = self.derivative
        bends = values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]
        # Independent Gaussian errors give second differences a median size of 0.674 √6 SDs.
        return float(np.median(np.abs(bends)) / (0.674 * np.sqrt(6)))

    @property
    def area(self) -> float:
        """The fluorescence that is lost in the curve's peaks, which is 0 if it has none."""
        return float(STEP * self._product.sum())

    @property
    def width(self) -> float:
        """The °C over which the curve stays above half of its tallest peak."""
        return float(STEP * np.count_nonzero(self.excess > self.excess.max(initial=0) / 2))

    @property
    def tm(self) -> float:
        """The instrument's tallest peak, or else the vertex of a parabola through the curve's."""
        if self.peaks.size:
            return float(self.peaks[0])
        if not self.derivative.size:
            return np.nan
        sharp = self.excess.max() > self._least_peak(self.noise)
        if not (values := self.excess if sharp else self._product).any():
            return np.nan
        top = int(values.argmax())
        before, at, after = values[top - 1 : top + 2]
        shift = (before - after) / (2 * (before - 2 * at + after))
        return round(float(self.temperatures[top] + STEP * shift), 2)

    def share_outside(self, tm: float, reach: float) -> float:
        """Give the share of the product that melts more than `reach` °C from `tm`.

        It is by area if there is a curve, and else by the heights of the instrument's peaks.
        """
        if self.derivative.size:
            sizes, places = self._product, self.temperatures
        else:
            # A list of peaks has many that are noise, so only the tallest on each side counts.
            outside = np.abs(self.peaks - tm) > reach
            heights = np.nan_to_num(self.heights)
            sizes = np.array([heights[side].max(initial=0) for side in (~outside, outside)])
            places = np.array([tm, np.inf])
        total = sizes.sum()
        return float(sizes[np.abs(places - tm) > reach].sum() / total) if total else 0.0


def _top_hat(values: NDArray) -> NDArray:
    """Subtract the morphological opening by a flat window of `BACKGROUND_WIDTH` (a top-hat filter).

    That removes any monotone trend exactly, such as the dye's loss of brightness with temperature.
    """
    if not values.size:
        return values
    margin, half = round(MARGIN / STEP), round(BACKGROUND_WIDTH / STEP / 2)
    inner = values[margin:-margin]
    padded = np.concatenate([np.full(2 * half, inner[0]), inner, np.full(2 * half, inner[-1])])
    eroded = sliding_window_view(padded, 2 * half + 1).min(axis=1)
    opened = sliding_window_view(eroded, 2 * half + 1).max(axis=1)
    return np.concatenate([np.zeros(margin), inner - opened, np.zeros(margin)])


def _smooth(values: NDArray, sd: float) -> NDArray:
    half = round(3 * sd / STEP)
    kernel = np.exp(-0.5 * (STEP * np.arange(-half, half + 1) / sd) ** 2)
    return np.convolve(values, kernel, "same") / np.convolve(np.ones(len(values)), kernel, "same")
