"""To be written."""


def feedback() -> None:
    """To be written."""
    raise NotImplementedError


def series() -> None:
    """To be written."""
    raise NotImplementedError


def parallel() -> None:
    """To be written."""
    raise NotImplementedError
