"""From a PyMC model to checked draws, and the comparison of fits.

`fitting.fit` builds a model, and `posterior` takes it through these steps:

1. `traced_model` puts its graph on a `tape`. If that fails, `whole_model` samples it instead.
2. `marginalise` finds the samples' amounts and the errors of their `tubes`, to integrate them out.
3. `reparameterise` removes funnels, by a Gaussian approximation (`residuals`, `cholesky`).
4. `parts` splits the density into independent parts.
5. `sampler` draws from each part, with `precondition`, `nuts`, `metropolis` and `diagnostics`.
6. `recover` draws the variables that were integrated out, and `groups` makes ArviZ's groups.

These steps read the model from its graph, and none of them knows what its variables are called.
"""
