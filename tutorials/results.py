"""From draws to a paper: diagnostics, a table, plots and a saved fit.

Does US growth switch between recession and expansion? Files go to the folder named on the command line, or to
a new temporary one. This needs the plot and storage extras.
"""

import sys
import tempfile
from pathlib import Path

import ppl
from stdlib_models import datasets

growth = datasets.us_growth().growth

constant = ppl.Model()
mean = constant.random("mean", ppl.Normal(0, 2), shape=1, labels=["always"])
variance = constant.random("variance", ppl.InverseGamma(2, scale=1))
constant.observe("growth", ppl.Normal(mean[0], var=variance), growth)

switching = ppl.Model()
states = ["recession", "expansion"]
mean = switching.random("mean", ppl.Normal(0, 2), shape=2, labels=states)
switching.constrain(mean[0] < mean[1])
variance = switching.random("variance", ppl.InverseGamma(2, scale=1))
moves = switching.random("moves", ppl.Dirichlet([[4, 1], [1, 4]]))
state = switching.random("state", ppl.MarkovChain([0.5, 0.5], moves), shape=len(growth))
switching.observe("growth", ppl.Normal(mean[state], var=variance), growth)

fit = switching.sample(seed=1)
print(fit.summary(), end="\n\n")

# A statistic takes a variable, one element, or any array computed from the draws.
duration = 1 / fit["moves[0, 1]"]
((low, high), *_) = fit.hpd(duration, 0.9)
print(f"A recession lasts {fit.mean(duration):.1f} quarters (90% region: {low:.1f} to {high:.1f}).")
shrinks = fit.probability(fit["mean[recession]"] < 0)
print(f"P(output falls in a recession) = {shrinks.value:.3f}, with an NSE of {shrinks.nse:.3f}.")
print(f"Inefficiency factors of the means: {fit.inefficiency('mean').round(1)}")
print(f"Geweke's z for the variance, by chain: {fit.geweke('variance').round(1)}", end="\n\n")

table = ppl.table({"Constant": constant.sample(seed=2), "Switching": fit}, ["mean", "variance"])
print(table, end="\n\n")

folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp(prefix="results-"))
folder.mkdir(parents=True, exist_ok=True)
latex = table.to_latex(caption="Two models of growth", label="tab:growth")
(folder / "table.tex").write_text(latex, encoding="utf-8")
fit.save(folder / "fit.nc")

# A loaded fit needs no model to summarise or plot.
loaded = ppl.load(folder / "fit.nc")
loaded.plot.trace(["mean", "variance"]).savefig(folder / "trace.png")
loaded.plot.regimes("state").savefig(folder / "regimes.png")
loaded.plot.graph().savefig(folder / "graph.png")
print(f"The table, the fit and the plots are in {folder}")
