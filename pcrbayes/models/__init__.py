"""Builders of plain PyMC models. They sample nothing.

`builders.build` assembles a model from its parts, in the order of the equations in docs/model.md:
`assay`, `plates`, `samples` with `regression`, `tubes`, and `observed`. The parts write ordinary
PyMC, and the sampler needs to be told nothing about them.
"""

from pcrbayes.models.builders import dpcr, joint, qpcr

__all__ = ["dpcr", "joint", "qpcr"]
