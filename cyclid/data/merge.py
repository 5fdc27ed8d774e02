"""Several experiments as one record."""

from __future__ import annotations

from typing import Any

from ..errors import DataError
from ..models.matrices import common_dt
from .iddata import IdData, as_record
from .names_and_values import default_labels


def merge(*records: Any) -> IdData:
    """Join experiments on one plant into one record. Each keeps an initial state of its own.

    Parameters
    ----------
    *records : IdData
        With the same sample time and channels, and of any lengths. Named channels are matched by
        name, the others by position. A list of records also works.

    Returns
    -------
    IdData
        Its `y` and `u` hold the experiments end to end, and `experiments` gives them back.

    Examples
    --------
    >>> import cyclid as cy
    >>> data = cy.simdata(cy.plants.third_order(), 1000, rng=0)
    >>> merge(data[:300], data[600:])
    <IdData: 700 samples in 2 experiments, dt=1, ['u[0]'] -> ['y[0]', 'y[1]']>
    """
    if len(records) == 1 and isinstance(records[0], list | tuple):
        records = tuple(records[0])
    if not records:
        raise DataError("There is nothing to merge. Call merge(first, second, ...).")
    parts = [as_record(record) for record in records]
    for index, part in enumerate(parts):
        common_dt(parts[0].dt, part.dt, f"Records 0 and {index}")
    inputs, u_columns = _match([part.input_labels for part in parts], "u", "inputs")
    outputs, y_columns = _match([part.output_labels for part in parts], "y", "outputs")
    runs = [
        (run.y[:, y_order], run.u[:, u_order])
        for part, y_order, u_order in zip(parts, y_columns, u_columns, strict=True)
        for run in part.experiments
    ]
    return parts[0]._of_runs(runs, _inputs=inputs, _outputs=outputs)


def _match(
    labels: list[list[str]], prefix: str, kind: str
) -> tuple[tuple[str, ...], list[list[int]]]:
    """Return the merged record's names, and the columns of each record that bear them."""
    unnamed = list(default_labels(prefix, len(labels[0])))
    names = next((own for own in labels if own != unnamed), unnamed)
    for index, own in enumerate(labels):
        if len(own) != len(unnamed) or (own != unnamed and set(own) != set(names)):
            other = names if len(own) == len(unnamed) else labels[0]
            raise DataError(
                f"Record {index} has the {kind} {own}, and an earlier one has {other}. Merge "
                f"records of the same channels; iddata(data.y, data.u, data.dt, {kind}=...) "
                "renames them."
            )
    columns = [[own.index(name) for name in (own if own == unnamed else names)] for own in labels]
    return tuple(names), columns
