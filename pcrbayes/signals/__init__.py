"""Raw signals to measurements: curves to Cts, and amplitudes to counts."""
