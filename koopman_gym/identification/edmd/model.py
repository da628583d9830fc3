"""A linear model on lifted measurements, z+ = K z + B u + N w: DMD and extended DMD.

The products w, if there are any, are terms that are no function of the present state alone.
"""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from koopman_gym.identification.edmd.lifting import Dictionary
from koopman_gym.identification.model import Model, largest_first
from koopman_gym.identification.narx.delay_map import restored_term
from koopman_gym.identification.terms import Lags, Term, TermTable, term_text
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LiftedModel(Model):
    """Attributes: `K` (p, p), `B` (p, m), `N` (p, q) and the ridge penalty `regularisation`.

    With `relift`, `predict` lifts each predicted state anew. `memoryless` stands in when `predict`
    is given a shorter past than the delays need. `relifted_error` is the held-out error with
    `relift`, of a model that does without.
    """

    dictionary: Dictionary
    K: Array
    B: Array
    N: Array
    product_terms: tuple[Term, ...] = ()
    regularisation: float = 0.0
    relift: bool = False
    relifted_error: float | None = None
    memoryless: "LiftedModel | None" = None

    @property
    def observables(self) -> tuple[str, ...]:
        return self.dictionary.names(self.states, self.inputs)

    @property
    def products(self) -> tuple[str, ...]:
        """The names of w."""
        return tuple(term_text(term, self.states + self.inputs) for term in self.product_terms)

    @property
    def all_equations(self) -> dict[str, dict[str, float]]:
        names = self.observables + self.inputs + self.products
        rows = np.hstack([self.K, self.B, self.N]).tolist()
        return {
            x: dict(zip(names, row, strict=True)) for x, row in zip(self.states, rows, strict=False)
        }

    @cached_property
    def spectrum(self) -> Any:
        """The eigenvalues of K, for one step of dt, the largest first."""
        return largest_first(np.linalg.eigvals(self.K))

    @property
    def lags(self) -> Lags:
        delays, lead = self.dictionary.delays, Lags.of(self.product_terms, len(self.states)).lead
        return Lags(delays + 1, delays if self.inputs else 0, lead)

    @property
    def is_linear(self) -> bool:
        columns = {factor.column for term in self.product_terms for factor in term}
        return not self.relift and columns.isdisjoint(range(len(self.states)))

    @property
    def system_caveat(self) -> str:
        if self.relifted_error is None:
            return ""
        return (
            "The system lifts each state anew, which the model does not: its held-out error is "
            f"{self.relifted_error:.3g}, and the model's {self.held_out.error:.3g}."
        )

    def expression(self, term: str) -> str:
        if not term.startswith("rbf["):
            return term
        centre, width = self.dictionary.centres[int(term[4:-1])], self.dictionary.width
        parts = zip(self.states, centre.tolist(), width.tolist(), strict=True)
        return f"exp(-({' + '.join(f'(({x} - ({c!r}))/{w!r})^2' for x, c, w in parts)})/2)"

    def forecast(self, past: Array, inputs: Array) -> Array:
        (rows, k, n), delays = past.shape, self.dictionary.delays
        if k <= delays:
            assert self.memoryless is not None
            return self.memoryless.forecast(past, inputs)
        series = np.dstack([np.zeros((*inputs.shape[:2], n)), inputs])
        series[:, :k, :n] = past
        z = self.dictionary(past[:, k - 1 - delays :], inputs[:, k - 1 - delays : k - 1])
        table, single = TermTable.of(self.product_terms), np.ones(rows, dtype=np.intp)
        # What is lifted anew need not be predicted first.
        lifted = slice(n, replace(self.dictionary, delays=0).size(0) if self.relift else n)
        predicted = np.delete(np.arange(len(self.K)), lifted)
        K, B, N = (matrix[predicted].T for matrix in (self.K, self.B, self.N))
        for t in range(k - 1, series.shape[1] - 1):
            following = z @ K + inputs[:, t] @ B
            if self.product_terms:
                near = np.ascontiguousarray(series[:, t - delays : t + 2])
                following += table.values(near, delays, single)[:, 0] @ N
            series[:, t + 1, :n] = following[:, :n]
            if self.relift:
                following = np.hstack(
                    [self.dictionary.of_state(following[:, :n]), following[:, n:]]
                )
            z = following
        return series[:, k:, :n]

    def stored(self) -> dict[str, Any]:
        return {
            "dictionary": asdict(self.dictionary),
            "K": self.K,
            "B": self.B,
            "N": self.N,
            "products": self.product_terms,
            "regularisation": self.regularisation,
            "relift": self.relift,
            "relifted_error": self.relifted_error,
            "memoryless": self.memoryless and self.memoryless.stored(),
        }

    @classmethod
    def restored(cls, content: dict[str, Any], shared: dict[str, Any]) -> Self:
        stored, n, m = content["dictionary"], len(shared["states"]), len(shared["inputs"])
        powers = np.array(stored["powers"], dtype=np.int64).reshape(-1, n)
        centres = np.array(stored["centres"], dtype=float).reshape(-1, n)
        dictionary = Dictionary(powers, centres, np.array(stored["width"]), stored["delays"])
        K, B = np.array(content["K"], dtype=float), np.array(content["B"], dtype=float)
        if dictionary.size(m) != len(K):
            raise ValueError("K does not match the dictionary")
        products = tuple(restored_term(term, n, m) for term in content.get("products", ()))
        if Lags.of(products, n).depth > dictionary.delays:
            raise ValueError("a product is older than the delays")
        return cls(
            **shared,
            dictionary=dictionary,
            K=K,
            B=B,
            N=np.array(content.get("N", ()), dtype=float).reshape(len(K), len(products)),
            product_terms=products,
            relifted_error=content.get("relifted_error"),
            regularisation=content["regularisation"],
            relift=content["relift"],
            memoryless=content["memoryless"] and cls.restored(content["memoryless"], shared),
        )
