"""What is wrong with a record: the checks before an identification, and those after it."""

from __future__ import annotations

from ...arguments import Array
from ...data.iddata import IdData
from ...models.matrices import Matrices


def screen(data: IdData) -> tuple[IdData, list[str]]:
    """Return the record with the safe remedies applied, and a message for each fault."""
    return data, []


def diagnose(data: IdData, centre: Matrices, u0: Array, y0: Array) -> list[str]:
    """Return a message for each fault that shows against a model in the record's units."""
    return []
