"""Many models in one call, as in rolling windows or a Monte Carlo study."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ppl.errors import ModelError, SamplingWarning
from ppl.runtime.options import Options
from ppl.runtime.progress import Bar
from ppl.runtime.run import INTERRUPTED

if TYPE_CHECKING:
    from concurrent.futures import Executor

_MOST_IN_FLIGHT = 256


def _fit(model: Any, options: dict[str, Any], extract: Callable[[Any], Any] | None) -> Any:
    model = model if hasattr(model, "sample") else model()
    if not hasattr(model, "sample"):
        raise ModelError(f"A function given to sample_many must return a model, not {type(model).__name__}.")
    fit = model.sample(**options)
    if any(warning.startswith(INTERRUPTED) for warning in fit.warnings):
        raise KeyboardInterrupt
    return fit if extract is None else extract(fit)


@contextlib.contextmanager
def _blaming(key: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This happened in models[{key!r}] of sample_many.")
        raise


def sample_many(
    models: Iterable[Any] | Mapping[Any, Any],
    executor: "Executor | None" = None,
    *,
    extract: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Any:
    """A fit for each model: a list, or a dict if `models` is one. `options` are those of `Model.sample`.

    A model may be a function of no arguments that builds it, which then runs on the worker. Each model has a
    seed of its own, derived from `seed` and its position, so the executor does not change the draws.
    `extract(fit)` runs where the fit was made, and its result takes the fit's place. After Ctrl-C, the models
    that were not finished give None.
    """
    if hasattr(models, "sample") or not isinstance(models, Iterable):
        raise ModelError("sample_many takes a list or a dict of models. For one model, call model.sample().")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    for key, model in named.items():
        if not (callable(model) or hasattr(model, "plan")):
            raise ModelError(
                f"models[{key!r}] is a {type(model).__name__}, not a model or a function for one."
            )
    if options.get("checkpoint") is not None:
        raise ModelError("A checkpoint holds one model. To keep each fit as it ends, save it in extract=.")
    run = Options(seed=options.get("seed"), progress=options.get("progress"), executor=executor).seeded()
    common = options | {"progress": False}
    work = {
        key: (model, common | {"seed": int(run.generator(k).integers(2**63))}, extract)
        for k, (key, model) in enumerate(named.items())
    }
    results: dict[Any, Any] = {}
    bar = Bar(run.progress, "models")
    try:
        if executor is not None:
            _spread(work, executor, results, bar)
        for key in [key for key in work if key not in results]:
            bar.show("Sampling", len(results), len(work))
            with _blaming(key):
                results[key] = _fit(*work[key])
    except KeyboardInterrupt:
        if not results:
            raise
        message = f"{INTERRUPTED} after {len(results):,} of {len(work):,} models. The others give None."
        warnings.warn(message, SamplingWarning, stacklevel=2)
    finally:
        bar.close()
    ordered = {key: results.get(key) for key in work}
    return ordered if isinstance(models, Mapping) else list(ordered.values())


def _spread(work: dict[Any, Any], executor: Any, results: dict[Any, Any], bar: Bar) -> None:
    from ppl.runtime.tasks import ExecutorLostError, Tasks, result_of

    tasks, waiting = Tasks(executor), list(reversed(work))
    try:
        while waiting or tasks:
            while waiting and len(tasks) < _MOST_IN_FLIGHT:
                model, options, extract = work[key := waiting.pop()]
                with _blaming(key):
                    # The executor has a task for each core already.
                    tasks.submit(key, _fit, model, {"workers": 1} | options, extract)
            for key, future in tasks.finished():
                with _blaming(key):
                    results[key] = result_of(future)
            bar.show("Sampling", len(results), len(work))
    except ExecutorLostError as lost:
        lost.warn()
    finally:
        tasks.cancel()
