"""What the runtime raises and warns of."""


class FilterError(ValueError):
    """A folder cannot be loaded, or the data does not suit the filter."""


class FilterWarning(UserWarning):
    """The filter ran, but not quite as it was asked to."""


class NoNativeCode(FilterError):
    """The C could not be compiled or loaded."""
