"""To be written."""


def augw() -> None:
    """To be written."""
    raise NotImplementedError
