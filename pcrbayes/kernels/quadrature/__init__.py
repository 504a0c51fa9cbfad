"""The likelihood of samples, with each one's amount and its tubes' errors integrated out.

Given the assay, samples are independent, and each is an integral over its log amount of a product
of integrals, one over each tube's error. Both are sums on a lattice, which `flood` extends over
every peak that matters. A sample's log likelihood is good to about 0.01.
"""
