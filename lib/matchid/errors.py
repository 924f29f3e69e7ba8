"""The library's two exceptions, and its warning that a result may be unreliable."""


class InputError(ValueError):
    """Raised when the data or an argument cannot be used.

    The message says what is wrong and how to correct it. This is a subclass of ``ValueError``.
    """


class ConvergenceError(RuntimeError):
    """Raised when an iterative solver stops before it reaches its tolerance.

    No result is returned, because it could not be trusted. This is a subclass of ``RuntimeError``.
    """


class InferenceWarning(UserWarning):
    """Issued when a fit's diagnostic checks cast doubt on the numbers just returned or plotted.

    The message says what was found, which numbers it affects and what to do. A fit issues each
    warning only once, and once more after it has been saved and loaded. Its ``summary()`` lists the
    warnings first. To turn them into errors, call ``warnings.simplefilter("error",
    matchid.InferenceWarning)``.
    """
