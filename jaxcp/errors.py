"""The exceptions and warnings that jaxcp raises."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the way out."""


class NumericalError(ArithmeticError):
    """A computation gave a value that is not finite."""


class FitWarning(UserWarning):
    """A fit finished, but one of its diagnostics says not to trust it as it stands."""
