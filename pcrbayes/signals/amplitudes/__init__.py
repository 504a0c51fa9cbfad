"""The amplitudes of digital PCR partitions to counts, with the uncertainty that rain leaves."""

from pcrbayes.signals.amplitudes.calls import Call, Counts, Lines, WellCalls
from pcrbayes.signals.amplitudes.flags import Flag
from pcrbayes.signals.amplitudes.plate import classify

__all__ = ["Call", "Counts", "Flag", "Lines", "WellCalls", "classify"]
