"""Draws in the containers of other libraries: ArviZ's tree and pandas' frames."""

from collections.abc import Container
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl.optional import require
from ppl.posterior.elements import axis_labels, flattened, label_texts
from ppl.posterior.moments import pooled

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws

_SAMPLE_DIMS = ["chain", "draw"]


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _node_name(name: str) -> str:
    """In a tree a slash separates groups, so the division sign stands in for it."""
    return name.replace("/", "\N{DIVISION SLASH}")


class _Schema:
    """Names for variables and dimensions that clash nowhere in the tree."""

    def __init__(self, fit: "Draws", names: list[str]) -> None:
        self.fit = fit
        self.names: dict[str, str] = {}
        for name in dict.fromkeys(names):
            self.names[name] = _unused(_node_name(name), {*_SAMPLE_DIMS, *self.names.values()})
        self.coordinates: dict[str, np.ndarray] = {}

    def _dimension(self, wish: str, values: np.ndarray, own: list[str]) -> str:
        clashes = {key for key, known in self.coordinates.items() if not np.array_equal(known, values)}
        name = _unused(_node_name(wish), {*_SAMPLE_DIMS, *self.names.values(), *own, *clashes})
        self.coordinates[name] = values
        return name

    def dataset(self, arrays: dict[str, np.ndarray], drawn: bool = True) -> Any:
        variables = {}
        coordinates: dict[str, np.ndarray] = {}
        for name, array in arrays.items():
            dims, shape = _SAMPLE_DIMS * drawn, np.shape(array)[2 * drawn :]
            coordinates |= {dim: np.arange(size) for dim, size in zip(dims, np.shape(array), strict=False)}
            for k, index in enumerate(axis_labels(self.fit.labels, name, shape)):
                named = index is not None and isinstance(index.name, str) and index.name
                values = np.arange(shape[k]) if index is None else _coordinate(index)
                dims.append(self._dimension(named or f"{name}_dim_{k}", values, dims))
                coordinates[dims[-1]] = values
            variables[self.names[name]] = (dims, array, {} if self.names[name] == name else {"name": name})
        attributes: dict[str, Any] = {
            "inference_library": "ppl",
            "inference_library_version": self.fit.version,
        }
        attributes["sample_dims"] = _SAMPLE_DIMS * drawn
        return require("xarray", "storage").Dataset(variables, coordinates, attributes)


def _coordinate(index: pd.Index) -> np.ndarray:
    is_native = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufMm"
    return index.to_numpy() if is_native else np.array(label_texts(index), dtype=str)


def to_arviz(fit: "Draws", log_likelihood: bool, seed: int | None) -> Any:
    xarray = require("xarray", "storage")
    groups = {
        "posterior": {name: x for name, x in fit.values.items() if fit._role(name) != "predictive"},
        "posterior_predictive": {
            name: x for name, x in fit.values.items() if fit._role(name) == "predictive"
        },
        "sample_stats": fit.sample_stats,
        "log_likelihood": fit.log_likelihood() if log_likelihood else {},
    }
    if fit.weights is not None:
        taken = fit._resampling(None, seed)
        groups = {key: {name: pooled(x)[taken] for name, x in group.items()} for key, group in groups.items()}
    groups["observed_data"] = fit.observed
    schema = _Schema(fit, [name for group in groups.values() for name in group])
    return xarray.DataTree.from_dict(
        {key: schema.dataset(group, key != "observed_data") for key, group in groups.items() if group}
    )


def to_frame(fit: "Draws", names: list[str], long: bool) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([range(fit.chains), range(fit.draws)], names=_SAMPLE_DIMS)
    parts = [pd.DataFrame(pooled(flattened(fit[name])), index, fit._element_names(name)) for name in names]
    frame = pd.concat(parts, axis=1) if parts else pd.DataFrame(index=index)
    if long:
        owners = [fit._locate(name)[0] for name, part in zip(names, parts, strict=True) for _ in part.columns]
        wide, frame = frame, index.repeat(frame.shape[1]).to_frame(index=False)
        position = np.tile(np.arange(wide.shape[1]), len(wide))
        for column, texts in {"variable": owners, "element": list(wide.columns)}.items():
            frame[column] = pd.Categorical(texts, list(dict.fromkeys(texts)))[position]
        frame["value"] = wide.to_numpy(float).ravel()
    if fit.weights is not None:
        weights = fit.weights.ravel().repeat(len(frame) // max(len(index), 1))
        frame = pd.concat(
            [frame, pd.Series(weights, frame.index, name=_unused("weight", frame.columns))], axis=1
        )
    return frame
