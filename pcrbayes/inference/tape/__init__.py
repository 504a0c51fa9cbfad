"""A model's graph as a tape: a list of scalar operations that one compiled function can run.

Above its samples a model is a few thousand sums and products. PyTensor takes over a minute to
compile them, anew for each structure of model, whereas a tape needs no compiling. A tape also shows
exactly which number depends on which, and that is how the later steps find a model's structure.

- `recording`: the tape, and arrays of its slots that support arithmetic.
- `tracing`: from a PyTensor graph to a tape.
- `algebra`: dependence, substitution and symbolic derivatives.
- `program`: a part of a tape, in the form that the compiled function runs.
"""
