"""Draws in a netCDF file. One attribute, in JSON, holds all that is not an array."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl.errors import ModelError
from ppl.files import replacing
from ppl.optional import require
from ppl.plan import Plan
from ppl.posterior import labels
from ppl.posterior.draws import Draws

FORMAT = 1
_FORMAT_KEY, _HEADER_KEY = "ppl_format", "ppl_header"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_GROUPS = {"values": "", "observed": "observed_", "sample_stats": "statistic_"}
_DAMAGE = (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError)


def _xarray() -> Any:
    require("h5netcdf", "storage")
    require("h5py", "storage")
    return require("xarray", "storage")


class _Arrays:
    """netCDF forbids many names, so each array gets the nearest one that is allowed and free."""

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self._taken = {"chain", "draw"}

    def _free(self, wish: str) -> str:
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", wish, flags=re.ASCII))[:100]
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def add(self, wish: str, array: Any, drawn: bool) -> str:
        array, name = np.asarray(array), self._free(wish)
        if array.dtype.kind not in "biuf":
            raise ModelError(f"Only numbers can be saved, but {wish!r} holds {array.dtype}.")
        leading = ["chain", "draw"] if drawn else []
        dims = leading + [self._free(f"{name}_dim_{k}") for k in range(array.ndim - len(leading))]
        checked = {"fletcher32": True} if array.ndim and array.size else {}
        self.variables[name] = (dims, array, {}, {"_FillValue": None, **checked})
        return name


def save(fit: Draws, path: str | os.PathLike[str]) -> None:
    xarray, arrays = _xarray(), _Arrays()
    header: dict[str, Any] = {
        group: {
            name: arrays.add(prefix + name, x, group != "observed") for name, x in getattr(fit, group).items()
        }
        for group, prefix in _GROUPS.items()
    }
    header |= {name: getattr(fit, name) for name in ("roles", "seed", "warnings", "version")}
    header["weights"] = None if fit.weights is None else arrays.add("weights", fit.weights, True)
    header["plan"] = None if fit.plan is None else fit.plan.to_dict()
    header["labels"] = {
        name: [None if index is None else labels.encode(index) for index in axes]
        for name, axes in fit.labels.items()
    }
    header["modes"] = None
    if fit.modes is not None:
        table = arrays.add("modes", fit.modes.to_numpy(float), False)
        header["modes"] = [table, labels.encode(fit.modes.index), labels.encode(fit.modes.columns)]
    text = json.dumps(header, default=lambda number: number.item())
    dataset = xarray.Dataset(arrays.variables, attrs={_FORMAT_KEY: FORMAT, _HEADER_KEY: text})
    # HDF5 does not survive a write that fails, so the file is laid out in memory and written by Python.
    content = dataset.to_netcdf(engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Draws:
    """The draws that `fit.save(path)` wrote. They summarise and plot without their model."""
    file = Path(path).expanduser()
    with open(file, "rb") as stream:
        start = stream.read(len(_SIGNATURE))
    if not _SIGNATURE.startswith(start):
        hint = " It may be a checkpoint, which model.sample(checkpoint=...) resumes." * start.startswith(
            b"PK"
        )
        raise ModelError(f"{path} is not a saved fit: it is not a netCDF-4 file.{hint}")
    xarray = _xarray()
    try:
        options = {"decode_times": False, "decode_timedelta": False, "phony_dims": "sort"}
        with xarray.open_dataset(file, engine="h5netcdf", **options) as dataset:
            _check_format(dataset.attrs, path)
            return _read(json.loads(dataset.attrs[_HEADER_KEY]), dataset)
    except ModelError:
        raise
    except _DAMAGE as error:
        raise ModelError(f"{path} is truncated or damaged, and cannot be read: {error}") from error


def _check_format(attributes: dict[str, Any], path: object) -> None:
    if _FORMAT_KEY not in attributes:
        raise ModelError(f"{path} is not a saved fit: it is a netCDF or HDF5 file from another program.")
    if attributes[_FORMAT_KEY] > FORMAT:
        raise ModelError(
            f"{path} is in format {attributes[_FORMAT_KEY]}, which is newer than this version of the library "
            f"can read (up to {FORMAT}). Upgrade the library."
        )


def _read(header: dict[str, Any], dataset: Any) -> Draws:
    fields = {name: header[name] for name in ("roles", "seed", "warnings", "version")}
    for group in _GROUPS:
        fields[group] = {name: dataset[key].to_numpy() for name, key in header[group].items()}
    fields["labels"] = {
        name: tuple(None if record is None else labels.decode(record) for record in axes)
        for name, axes in header["labels"].items()
    }
    if header["weights"] is not None:
        fields["weights"] = dataset[header["weights"]].to_numpy()
    if header["plan"] is not None:
        fields["plan"] = Plan.from_dict(header["plan"])
    if header["modes"] is not None:
        table, *axes = header["modes"]
        fields["modes"] = pd.DataFrame(dataset[table].to_numpy(), *map(labels.decode, axes))
    return Draws(**fields)
