"""To be written."""


def Controller() -> None:
    """To be written."""
    raise NotImplementedError
