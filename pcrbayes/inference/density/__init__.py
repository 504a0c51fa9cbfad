"""A PyMC model as a density that is quick to evaluate. Nothing here changes its posterior.

`marginal` makes one. It integrates the samples out, takes better coordinates from `guides`, and has
`tracing` turn the graph into a `native` function.
"""
