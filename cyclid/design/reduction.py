"""To be written."""


def polyreduce() -> None:
    """To be written."""
    raise NotImplementedError
