"""The errors and warnings that users meet."""


class ModelError(ValueError):
    """A mistake in a model, its data or the way that it is asked to be sampled."""


class SamplingWarning(UserWarning):
    """A result that should not be trusted as it stands."""
