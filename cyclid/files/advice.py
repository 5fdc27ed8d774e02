"""Remedies that several of the reader's messages give."""

from __future__ import annotations

from ..spelling import argument, in_python


def fill_advice() -> str:
    """Return the sentence, without its full stop, on how to accept missing samples."""
    return (
        f"Pass {argument('fill', 'nan')} to leave the outputs missing there, or "
        f"{argument('fill', 'auto')} to interpolate"
    )


def even_rows() -> str:
    """Return the arguments that take the rows as evenly spaced, whatever their stamps."""
    return f"{argument('time', None)} and {argument('dt')}"


def merge_advice(parts: str) -> str:
    """Return the clause on how to join what was read in parts."""
    return f"{in_python('cyclid.merge')} joins {parts}"
