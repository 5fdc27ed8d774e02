"""To be written."""


def d2c() -> None:
    """To be written."""
    raise NotImplementedError


def d2d() -> None:
    """To be written."""
    raise NotImplementedError
