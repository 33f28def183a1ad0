"""Why an estimator gave no number."""


class EstimationError(ValueError):
    """No estimate can be given. The message says why."""


class InvalidDataError(EstimationError):
    """The data is malformed or impossible, such as a negative age."""


class NotIdentifiableError(EstimationError):
    """The data is sound, but too thin or too uniform to determine the model."""


class ConvergenceError(EstimationError):
    """The search ended without a verified optimum."""
