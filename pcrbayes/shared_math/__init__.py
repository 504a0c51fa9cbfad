"""The model's equations, written once for both NumPy arrays and PyTensor tensors.

A model builds its graph from these functions, and a finished fit evaluates the same lines on its
draws, without importing PyMC. A `Backend` supplies the array functions.
"""
