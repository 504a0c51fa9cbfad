"""The cost of a well's log density and gradient, beside a 100-term Poisson sum of normals."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pcrbayes as pb
from benchmarks.common import seconds

WELLS, RATE, LOG_THRESHOLD, DISPERSION, NOISE = 2000, np.log(1.95), 25.5, 0.26, 0.13
COUNTS = np.arange(1.0, 101.0)


def poisson_sum(ct, lam, rate, log_threshold, noise):
    """The enhanced standard curve: a normal Ct for each count of molecules from 1 to 100."""
    ct, lam, rate, log_threshold, noise = (
        pt.expand_dims(x, -1) for x in (ct, lam, rate, log_threshold, noise)
    )
    reading = pm.Normal.dist((log_threshold - np.log(COUNTS)) / rate, noise / rate)
    return pt.logsumexp(pm.logp(pm.Poisson.dist(lam), COUNTS) + pm.logp(reading, ct), axis=-1)


def main():
    ct, lam = pt.vectors("ct", "lam")
    shared = rate, log_threshold, dispersion, noise = pt.scalars("rate", "log_x", "phi", "s")
    dist = pb.NoisyPoissonCt.dist(lam, rate, pt.exp(log_threshold), dispersion, noise)
    graphs = {
        "stock": poisson_sum(ct, lam, rate, log_threshold, noise),
        "density": pm.logp(dist, ct),
        "non-detect": pm.logccdf(dist, 45.0),
    }
    functions = {}
    for name, graph in graphs.items():
        gradient = pt.grad(graph.sum(), [lam, *shared], disconnected_inputs="ignore")
        functions[name] = pm.compile(
            [ct, lam, *shared], [graph.sum(), *gradient], on_unused_input="ignore"
        )

    rng = np.random.default_rng(0)
    for low, high in [(1, 1e6), (0.3, 30)]:
        means = np.exp(rng.uniform(np.log(low), np.log(high), WELLS))
        drawn = pb.NoisyPoissonCt.dist(
            means, RATE, np.exp(LOG_THRESHOLD), DISPERSION, NOISE, nonempty=True
        )
        values = pm.draw(drawn, random_seed=0), means, RATE, LOG_THRESHOLD, DISPERSION, NOISE
        cost = {
            name: 1e6 / WELLS * min(seconds(lambda f=f, v=values: f(*v), 20) for _ in range(8))
            for name, f in functions.items()
        }
        costs = ", ".join(f"{name} {value:.2f} µs" for name, value in cost.items())
        ratio = cost["stock"] / cost["density"]
        print(f"λ from {low:g} to {high:g}: {costs}. Stock over density: {ratio:.1f}")


if __name__ == "__main__":
    main()
