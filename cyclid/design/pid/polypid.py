"""To be written."""


def polypid() -> None:
    """To be written."""
    raise NotImplementedError


def PIDDesign() -> None:
    """To be written."""
    raise NotImplementedError
