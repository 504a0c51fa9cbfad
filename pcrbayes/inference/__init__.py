"""From a model to checked draws, and what needs more than one fit.

Read it in this order:

- `fitting`: the function `fit`, which builds a model and wraps up its draws.
- `posterior`: the steps between. It makes a density, samples it, and draws what that left out.
- `density`: the model's log density, with its samples integrated out, as a C function.
- `sampler`: NUTS on such a density, until the checks are met.
"""
