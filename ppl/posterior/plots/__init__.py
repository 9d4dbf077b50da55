"""The plots of a fit, reached as `fit.plot.trace()` and so on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ppl.errors import ModelError
from ppl.posterior.plots import chains, graph, marginals, paths

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws, Names


@dataclass(frozen=True, repr=False)
class Plots:
    """Each method returns a matplotlib figure, and respects the weights.

    `names` are variables or elements, by default those of the summary. Beyond `most` elements a plot shows a
    selection and says which. `ax` takes axes of your own, one for each panel.
    """

    _fit: "Draws"

    def __call__(self, names: "Names" = None) -> Any:
        return self.trace(names)

    def trace(self, names: "Names" = None, *, most: int = 8) -> Any:
        """Each chain's path, beside the density of all."""
        return chains.trace(self._fit, names, most)

    def density(self, names: "Names" = None, *, prob: float = 0.95, most: int = 16, ax: Any = None) -> Any:
        """Marginal densities with their highest-density regions."""
        return marginals.density(self._fit, names, prob, most, ax)

    def autocorrelation(self, names: "Names" = None, *, lags: int = 40, most: int = 16) -> Any:
        return chains.autocorrelation(self._fit, names, lags, most)

    def pairs(self, names: "Names" = None, *, probs: Sequence[float] = (0.5, 0.9), most: int = 6) -> Any:
        """Draws of each pair, under contours that hold `probs` of the mass."""
        return marginals.pairs(self._fit, names, probs, most)

    def rhat(self, names: "Names" = None, *, most: int = 16) -> Any:
        """Gelman and Rubin's factor as the chains grow."""
        return chains.rhat(self._fit, names, most)

    def weights(self) -> Any:
        return chains.weights(self._fit)

    def forest(
        self,
        names: "Names" = None,
        *,
        probs: Sequence[float] = (0.5, 0.95),
        reference: float | None = 0.0,
        most: int = 200,
        ax: Any = None,
    ) -> Any:
        """Medians and equal-tailed intervals, one a row, with a line at `reference`."""
        return marginals.forest(self._fit, names, probs, reference, most, ax)

    def fan(
        self,
        name: str,
        *,
        probs: Sequence[float] = (0.5, 0.8, 0.95),
        data: Any = None,
        most: int = 16,
        ax: Any = None,
    ) -> Any:
        """A latent path or a forecast on its dates, with time on its first axis and a panel for each series.

        `data` is drawn with it: an observation's name, a pandas object on dates of its own, or an array.
        """
        return paths.fan(self._fit, name, probs, data, most, ax)

    def regimes(self, name: str, *, ax: Any = None) -> Any:
        """The probability of each regime over time, from draws of the regimes or of their probabilities."""
        return paths.regimes(self._fit, name, ax)

    def graph(self, *, ax: Any = None) -> Any:
        """The model's graph, coloured by block."""
        if self._fit.plan is None:
            raise ModelError("These draws have no plan, so there is no graph. Ask a fit from model.sample().")
        return graph.draw_graph(self._fit.plan, self._fit.observed, ax)

    def __repr__(self) -> str:
        return f"Plots: call one of {', '.join(name for name in vars(Plots) if not name.startswith('_'))}."
