"""To be written."""


def procest() -> None:
    """To be written."""
    raise NotImplementedError


def ProcessModel() -> None:
    """To be written."""
    raise NotImplementedError
