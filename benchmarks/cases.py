"""The folder of reference cases, and its data as plain arrays for the other samplers."""

import importlib.util
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

LARGE = "large"
"""The name of the simulated probit."""
LARGE_ROWS, LARGE_COLUMNS = 1_000_000, 20


@dataclass
class Cases:
    folder: Path
    large_rows: int = LARGE_ROWS

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / f"{name}.csv")

    def reference(self, case: str) -> dict[str, Any]:
        if case == LARGE:
            return {"variables": {"beta": probit_approximation(**self.arrays(LARGE))}}
        return json.loads((self.folder / "references.json").read_text())[case]

    def model(self, case: str, copies: int = 1) -> Any:
        """The case's own model, on its data laid end to end `copies` times."""
        spec = importlib.util.spec_from_file_location("case_models", self.folder / "models.py")
        assert spec is not None and spec.loader is not None
        module: Any = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        if copies > 1:
            module.table = lambda name: repeated(self.table(name), copies)
        return getattr(module, case)()

    def arrays(self, case: str) -> dict[str, np.ndarray]:
        """`y`, and where the case has them `X` and each row's `group`, counted from zero."""
        match case:
            case "wages":
                d = self.table("cps1988").eval("square = experience ** 2 / 100")
                found = {"X": _with_constant(d, "education experience square afam smsa parttime")}
                found["y"] = d.lwage
            case "probit" | "logit" | "tobit":
                d = self.table("mroz").eval("square = exper ** 2 / 100")
                found = {"X": _with_constant(d, "nwifeinc educ exper square age kidslt6 kidsge6")}
                found["y"] = d.hours / 1000 if case == "tobit" else d.inlf
            case "panel":
                d = self.table("wagepan").eval("decades = exper / 10")
                found = {"X": _with_constant(d, "decades educ black hisp married union"), "y": d.lwage}
                found["group"] = pd.factorize(d.nr)[0]
            case "epilepsy":
                d = self.table("epilepsy").eval("both = lbase * treated")
                found = {"X": _with_constant(d, "lbase treated both lage V4"), "y": d.y}
                found["group"] = d.subject - 1
            case "switching":
                found = {"y": self.table("us_gdp").growth}
            case "garch" | "sv":
                returns = self.table("markpound").ret
                found = {"y": returns - returns.mean() * (case == "sv")}
            case "large":
                X, latent = simulated_regression(self.large_rows)
                found = {"X": X, "y": latent > 0}
            case _:
                raise ValueError(f"The peers have no data for {case!r}.")
        return {k: np.ascontiguousarray(v, dtype=int if k == "group" else float) for k, v in found.items()}


def _with_constant(table: pd.DataFrame, columns: str) -> Any:
    return table.assign(constant=1.0)[["constant", *columns.split()]]


def repeated(table: pd.DataFrame, copies: int) -> pd.DataFrame:
    """In a panel, whose people are numbered by `nr`, each copy brings new people."""
    parts = [table.assign(nr=table.nr * copies + k) if "nr" in table else table for k in range(copies)]
    return pd.concat(parts, ignore_index=True)


def simulated_regression(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Made in place, so that the peak of memory stays near the data's size."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, LARGE_COLUMNS))
    X[:, 0] = 1.0
    return X, X @ np.linspace(-0.3, 0.3, LARGE_COLUMNS) + rng.standard_normal(rows)


def probit_approximation(X: np.ndarray, y: np.ndarray) -> dict[str, list[float]]:
    """The normal at the mode under N(0, 10²) priors, which on very many rows is the posterior."""
    from scipy.special import log_ndtr

    sign, beta = 2 * y - 1, np.zeros(X.shape[1])
    for _ in range(7):
        z = sign * (X @ beta)
        hazard = np.exp(-0.5 * z**2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        precision = (X.T * (hazard * (hazard + z))) @ X + np.eye(len(beta)) / 100
        beta += np.linalg.solve(precision, X.T @ (sign * hazard) - beta / 100)
    sd = np.sqrt(np.diag(np.linalg.inv(precision)))
    return {"mean": beta.tolist(), "sd": sd.tolist(), "mcse": [0.0] * len(beta)}
