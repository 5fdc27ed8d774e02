"""To be written."""


def ccode() -> None:
    """To be written."""
    raise NotImplementedError
