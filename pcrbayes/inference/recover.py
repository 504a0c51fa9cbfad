"""Draws of the variables that were integrated out, given each draw of the sampled ones."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

from pcrbayes.inference.marginalise import Marginal
from pcrbayes.inference.tape.algebra import substitute
from pcrbayes.inference.tape.program import Program
from pcrbayes.inference.tape.recording import Expression
from pcrbayes.kernels.quadrature.tables import stratified_uniform

# The values that one thread holds at once: 16 MB.
_CHUNK = 2_000_000


@dataclass(frozen=True)
class Recovered:
    """Draws of all of a model's free variables.

    Attributes
    ----------
    inputs
        A row for each draw: the sampled inputs, and then z, or the amount itself if it is flat, for
        each row of `marginal.latent`.
    truncated
        The share of the draws at which some sample's grid was cut short.
    """

    marginal: Marginal
    inputs: np.ndarray
    truncated: float
    threads: int

    @classmethod
    def given(
        cls, marginal: Marginal, sampled: np.ndarray, rng: np.random.Generator, threads: int
    ) -> Self:
        """Draw from the exact conditional posterior, on the grid of the quadrature."""
        tape, latent, count = marginal.model.tape, marginal.latent, len(sampled)
        integral, used = marginal.integral.compact()
        values = Program.of(marginal.sampled, tape[used])
        amounts, errors, truncated = integral.draw(
            lambda at: values(sampled[at]), count, rng, threads
        )

        def at_draws(slots: np.ndarray) -> np.ndarray:
            distinct, inverse = np.unique(slots, return_inverse=True)
            return Program.of(marginal.sampled, tape[distinct])(sampled).T[inverse]

        # First take the shift in ln λ that each variable made, and then divide by its effect.
        z, effect = np.zeros((len(latent), count)), at_draws(latent.effect.to_numpy())
        row, tube, folded = (latent[name].to_numpy() for name in ("row", "tube", "folded"))
        z[row >= 0] = (amounts - at_draws(marginal.integral.samples["centre"]))[row[row >= 0]]
        z[tube >= 0] = errors[tube[tube >= 0]]
        informed = ((row >= 0) | (tube >= 0))[:, None] & (effect != 0)
        np.divide(z, effect, out=z, where=informed)
        others = ~informed.all(axis=1)
        z[others] = np.where(
            informed[others], z[others], _from_prior(latent.nu[others].to_numpy(), count, rng)
        )
        amount_of_row = np.zeros(len(amounts), int)
        amount_of_row[row[row >= 0]] = np.flatnonzero(row >= 0)
        z[amount_of_row[folded[folded >= 0]]] -= effect[folded >= 0] * z[folded >= 0]
        return cls(marginal, np.hstack([sampled, z.T]), float((truncated > 0).mean()), threads)

    def evaluate(
        self, outputs: Mapping[str, Expression], single: set[str]
    ) -> dict[str, np.ndarray]:
        """Return the draws of some expressions, those named in `single` in single precision."""
        tape, latent, count = self.marginal.model.tape, self.marginal.latent, len(self.inputs)
        z = tape[latent.index]
        expressions = substitute(
            list(outputs.values()), z, tape[latent.location] + tape[latent.scale] * z
        )
        program = Program.of(
            tape.concatenate([self.marginal.sampled, z]), tape.concatenate(expressions)
        )
        draws = {
            name: np.empty((count, *each.shape), np.float32 if name in single else float)
            for name, each in outputs.items()
        }
        ends = np.cumsum([each.slots.size for each in expressions])
        step = max(min(_CHUNK // max(len(program.outputs), 1), -(-count // self.threads)), 1)

        def fill(start: int) -> None:
            pieces = np.split(program(self.inputs[start : start + step]), ends[:-1], axis=1)
            for array, piece in zip(draws.values(), pieces, strict=True):
                array[start : start + step] = piece.reshape(len(piece), *array.shape[1:])

        with ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(fill, range(0, count if draws else 0, step)))
        return draws


def _from_prior(nu: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return a row of standard Student's t draws for each of these degrees of freedom."""
    draws = stratified_uniform(rng, len(nu), count)
    normal = np.isinf(nu)
    draws[normal], draws[~normal] = ndtri(draws[normal]), stdtrit(nu[~normal, None], draws[~normal])
    return draws
