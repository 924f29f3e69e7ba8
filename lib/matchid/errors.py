"""The two ways in which a call can fail."""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """An iterative solver stopped short of its tolerance, so there is no result to trust."""
