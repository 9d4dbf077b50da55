"""What a user would run, from the imports to a printed summary: `scripts.py NAME CASE FOLDER`."""

import sys
from pathlib import Path

from benchmarks.cases import Cases

DRAWS, CHAINS = 2000, 4
"""Our defaults."""


def ppl(case: str, cases: Cases) -> None:
    print(cases.model(case).sample(seed=1).summary())


def numpyro(case: str, cases: Cases) -> None:
    """One long chain, which spares it three warm-ups."""
    import jax
    from numpyro.infer import MCMC

    from benchmarks.contenders.numpyro_models import kernel_of

    data = cases.arrays(case)
    run = MCMC(kernel_of(case, data), num_warmup=1000, num_samples=DRAWS * CHAINS, progress_bar=False)
    run.run(jax.random.PRNGKey(1), **data)
    run.print_summary()


def nutpie(case: str, cases: Cases) -> None:
    import arviz
    import nutpie

    from benchmarks.contenders.pymc_models import model_of

    compiled = nutpie.compile_pymc_model(model_of(case, cases))
    trace = nutpie.sample(
        compiled, draws=DRAWS * CHAINS, chains=1, seed=1, adaptation="low_rank", progress_bar=False
    )
    print(arviz.summary(trace))


if __name__ == "__main__":
    name, case, folder = sys.argv[1:]
    {"ppl": ppl, "NumPyro": numpyro, "nutpie": nutpie}[name](case, Cases(Path(folder)))
