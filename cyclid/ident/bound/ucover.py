"""To be written."""


def ucover() -> None:
    """To be written."""
    raise NotImplementedError
