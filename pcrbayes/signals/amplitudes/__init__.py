"""The amplitudes of digital PCR partitions to counts, with the doubt that rain leaves in them."""

from pcrbayes.signals.amplitudes.calls import Call, Counts, Lines, WellCalls
from pcrbayes.signals.amplitudes.flags import Flag
from pcrbayes.signals.amplitudes.plate import classify

__all__ = ["Call", "Counts", "Flag", "Lines", "WellCalls", "classify"]
