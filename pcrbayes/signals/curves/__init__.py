"""Amplification curves to Cts, calls, flags and evidence of inhibition."""

from pcrbayes.signals.curves.analysis import CurveFit, fit_curves

__all__ = ["CurveFit", "fit_curves"]
