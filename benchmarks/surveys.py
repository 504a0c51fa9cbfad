"""Simulated surveys: intervals per litre, internal controls, and calls beside dirty blanks."""

import sys

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, quiet_fit
from tests.surveys import survey

# The samples of a plate share its blanks, so that few plates would measure the false calls poorly.
PLATES, CONTAMINATED_PLATES, SAMPLES = 40, 320, 26


def inhibited(seed):
    """A fifth of the tubes are delayed by 2 to 6 cycles. The control's SD differs by plate."""
    rng = np.random.default_rng([seed, 1])
    delays = rng.uniform(2, 6, SAMPLES) * (rng.uniform(size=SAMPLES) < 0.2)
    options = {"delays": delays, "control_sd": rng.uniform(0.1, 0.6)}
    wells = survey(seed, 10 ** rng.uniform(2, 6.5, SAMPLES), **options)
    table = quiet_fit(wells, control="IPC").concentrations()
    return table.join(wells.groupby("sample")[["truth", "lag"]].first(), on="sample")


def contaminated(seed):
    """Half of the samples are empty. On a quarter of the plates there is no contamination."""
    rng, level = np.random.default_rng([seed, 2]), [0.0, 0.3, 1.0, 5.0][seed % 4]
    truth = 10 ** rng.uniform(2.5, 5, SAMPLES) * (np.arange(SAMPLES) % 2)
    wells = survey(seed, truth, contamination=level, blanks=6).query("target == 'eel'")
    table = quiet_fit(wells).summary().query("role == 'unknown'")
    return table.join(wells.groupby("sample").truth.first(), on="sample").assign(level=level)


def main():
    table = pd.concat(in_parallel(inhibited, range(PLATES)))
    marked, held = table["flags"].str.contains("inhibited"), table.eval("lower <= truth <= upper")
    sound, bounds = table.lag == 0, table["flags"].str.contains("lower bound")
    coverage = held[sound & ~marked].mean()
    print(f"Intervals per litre that hold the truth: {coverage:.1%} of {(sound & ~marked).sum()}")
    print(f"Delayed tubes marked: {marked[~sound].mean():.1%} of {(~sound).sum()}")
    print(f"Sound tubes marked: {marked[sound].mean():.1%} of {sound.sum()}")
    print(f"Lower bounds that hold: {held[bounds].mean():.1%} of {bounds.sum()}")

    calls = pd.concat(in_parallel(contaminated, range(CONTAMINATED_PLATES)))
    calls = calls.assign(found=calls.call.isin(["detected", "quantified"]), full=calls.truth > 0)
    shares = calls.pivot_table("found", "level", "full").set_axis(["empty", "holding"], axis=1)
    print("Samples called detected, by the foreign molecules in a well:", shares.round(3), sep="\n")
    return (
        0.93 <= coverage <= 0.97
        and marked[~sound].mean() >= 0.9
        and marked[sound].mean() <= 0.02
        and (shares["empty"] <= 0.05).all()
    )


if __name__ == "__main__":
    sys.exit(not main())
