"""Simulated curves, made cycle by cycle by a chemistry that the fitted model does not contain."""

import numpy as np

PRIMERS = 1e11
SERIES = np.repeat(10.0 ** np.arange(3, 8), 4)


def amplicons(copies, *, cycles=40, efficiency=0.95, enzyme=1.0):
    """Return the product as a share of the primers. Both primers and enzyme run short."""
    share, history = np.asarray(copies, float) / PRIMERS, []
    for _ in range(cycles):
        share = share + efficiency * share * (1 - share) / (1 + share / enzyme)
        history.append(share)
    return np.column_stack(history)


def readings(signal, *, seed=0, noise=0.002, drift=0.0005, gain_sd=0.05, level=0.5):
    """Add each well's gain, background, settling and noise, in units of a full rise."""
    rng = np.random.default_rng(seed)
    wells, cycles = len(signal), np.arange(signal.shape[1])
    background = (
        level
        + rng.normal(drift, abs(drift) / 2, (wells, 1)) * cycles
        - rng.uniform(0, 0.02, (wells, 1)) * np.exp(-cycles / rng.uniform(1, 4, (wells, 1)))
    )
    light = (signal + background) * rng.lognormal(0, gain_sd, (wells, 1))
    return light + noise * (1 + signal) * rng.normal(size=signal.shape)


def baseline_subtracted(curves, first=3, last=15):
    """Subtract a line through fixed cycles, as instruments do, even if the rise is among them."""
    cycles = np.arange(1, curves.shape[1] + 1)
    slope, offset = np.polyfit(cycles[first - 1 : last], curves[:, first - 1 : last].T, 1)
    return curves - offset[:, None] - slope[:, None] * cycles


def errors(ct, copies, clean=slice(None)):
    """Return each Ct less the truth, which is known up to a constant that `clean` wells fix."""
    gaps = ct + np.log(copies) / np.log(1.95)
    return gaps - np.nanmedian(gaps[clean])


def test_the_product_grows_at_the_stated_efficiency_and_stops_at_the_primers():
    (product,) = amplicons([1000], cycles=60)
    np.testing.assert_allclose(product[9], 1000 * 1.95**10 / PRIMERS, rtol=1e-4)
    np.testing.assert_allclose(product[-1], 1, rtol=1e-4)
