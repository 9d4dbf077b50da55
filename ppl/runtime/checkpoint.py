"""A job on disk: NumPy's zip of arrays, with a JSON header that says where each belongs."""

import dataclasses
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ppl.errors import ModelError
from ppl.files import replacing
from ppl.runtime.chain import Chain, Machine
from ppl.runtime.job import Job
from ppl.version import __version__

FORMAT = 1
_KIND = "econ-ppl checkpoint"
_FIXED_OPTIONS = ("draws", "warmup", "chains", "thin", "min_ess", "seed")
_PROBES = 4
_ADVICE = "Give another path, or delete the file to start afresh."


def _packed(value: Any, arrays: dict[str, Any]) -> Any:
    """`value` for JSON, with its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": {key: _packed(item, arrays) for key, item in value.items()}}
    return [_packed(item, arrays) for item in value] if isinstance(value, list) else value


def _unpacked(value: Any, arrays: Any) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return arrays[value["array"]]
        return {key: _unpacked(item, arrays) for key, item in value["dict"].items()}
    return [_unpacked(item, arrays) for item in value] if isinstance(value, list) else value


def probe(job: Job) -> list[float]:
    """The density near a few starts. No fingerprint can see inside one in Python, or the data it uses."""
    if not job.program.has_python_density:
        return []
    machine, found = Machine(job.program, job.options, [], Chain(0)), []
    for _ in range(_PROBES):
        machine.draw_start()
        for mover, target in zip(job.program.movers, machine.targets, strict=True):
            x = machine.memory[mover.move.point]  # Starts that the user gave are all one point.
            nearby = x + 1e-3 * (1 + np.abs(x)) * machine.rng.standard_normal(len(x))
            found.append(target.log_density(nearby.clip(target.lower, target.upper)))
    return found


def save(job: Job, path: str | os.PathLike[str]) -> None:
    chains = list(job.chains)  # Threads go on, but the draws that these chains have kept are final.
    body = {
        "chains": [vars(chain) for chain in chains],
        "shared": job.shared,
        "prepared_counts": job.prepared_counts,
        "rows": [[row[i, : job.kept(chain)] for row in job.rows] for i, chain in enumerate(chains)],
    }
    arrays: dict[str, Any] = {}
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "version": __version__,
        "fingerprint": job.options.fingerprint,
        "layout": job.program.layout,
        "options": {name: getattr(job.options, name) for name in _FIXED_OPTIONS},
        "goal": job.goal,
        "probes": job.probes,
        "body": _packed(body, arrays),
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def resume(job: Job, path: str | os.PathLike[str]) -> bool:
    """Bring a new job to where the checkpoint stands, if there is one. A job with no seed takes its seed."""
    file = Path(path).expanduser()
    if not file.is_file():
        return False
    with open(file, "rb") as stream:
        if stream.read(4) != b"PK\x03\x04":
            raise ModelError(f"{path} exists and is not a checkpoint. {_ADVICE}")
        stream.seek(0)
        try:
            with np.load(stream, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes()) if "header" in arrays else None
                _check(header, job, path)
                _restore(job, header, _unpacked(header["body"], arrays))  # type: ignore[index]
        except ModelError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            OSError,
        ) as error:
            raise ModelError(f"The checkpoint {path} is truncated or damaged ({error}). {_ADVICE}") from error
    found = probe(job)
    if len(found) != len(job.probes) or not np.allclose(found, job.probes, rtol=1e-12, atol=1e-12):
        raise ModelError(f"The checkpoint {path} is of another log density, or of other data. {_ADVICE}")
    return True


def _check(header: Any, job: Job, path: object) -> None:
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise ModelError(f"{path} exists and is not a checkpoint. {_ADVICE}")
    if (header["format"], header["version"]) != (FORMAT, __version__):
        raise ModelError(
            f"The checkpoint {path} was written by version {header['version']} in format {header['format']}, "
            f"and this is version {__version__} with format {FORMAT}. Resume it with that version. {_ADVICE}"
        )
    if (header["fingerprint"], header["layout"]) != (job.options.fingerprint, job.program.layout):
        raise ModelError(
            f"The checkpoint {path} is of another model or data, or another method, init or keep. {_ADVICE}"
        )
    for name in _FIXED_OPTIONS:
        saved, asked = header["options"][name], getattr(job.options, name)
        if saved != asked and not (name == "seed" and asked is None):
            raise ModelError(f"The checkpoint {path} has {name}={saved}, but this run has {asked}. {_ADVICE}")


def _restore(job: Job, header: Any, body: Any) -> None:
    job.options = dataclasses.replace(job.options, seed=header["options"]["seed"])
    job.shared, job.prepared_counts = body["shared"], body["prepared_counts"]
    job.probes = header["probes"]
    job.aim_for(header["goal"])
    job.chains = [Chain(**fields) for fields in body["chains"]]
    for i, (chain, saved) in enumerate(zip(job.chains, body["rows"], strict=True)):
        for row, draws in zip(job.rows, saved, strict=True):
            row[i, : job.kept(chain)] = draws
