"""Draws from a density. `rounds` directs the other modules."""
