"""To be written."""


def merge() -> None:
    """To be written."""
    raise NotImplementedError
