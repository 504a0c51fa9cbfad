"""The marginal likelihood of each sample, by adaptive quadrature over its latent variables.

A sample has a log amount u with prior p(u). It is measured in one or more tubes (a dilution, or one
digital well), and tube j has an error eⱼ in its log amount, which is Student's t with four degrees
of freedom and scale σⱼ. Given the assay's parameters, samples are independent, and each has the
marginal likelihood

    L = ∫ p(u) Πⱼ mⱼ(u) du,        mⱼ(u) = ∫ t₄(e; σⱼ) Lⱼ(u + e) de,

where Lⱼ is the likelihood of the wells of tube j. Both integrals use the trapezoid rule on an
evenly spaced grid, which converges exponentially for smooth integrands (Trefethen and Weideman
2014, SIAM Review 56, 385). The grid starts at every likely mode, and is extended until the
integrand is negligible. The error of ln L is about 0.01.

- `entry` is the C function that callers use, and `records` defines its tables.
- `sample` computes L, its gradient, and posterior draws of u and the eⱼ.
- `tube` computes Lⱼ, using `inliers` for the wells that are not outliers, and `other_products` for
  what is not the target.
- `convolution` computes mⱼ from Lⱼ.
- `spacing` chooses the grid's step and starting points, and `frontier` extends it.
- `draws` samples from a density that is tabulated on the grid.
"""
