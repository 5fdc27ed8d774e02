"""The module paths that pickles of release 0.1.0 name, for classes that have moved since."""

from __future__ import annotations

import sys
from types import ModuleType

from .analysis import results
from .design import result


def register() -> None:
    """Make the old paths importable."""
    old = ModuleType("cyclid.robust.results")
    vars(old).update(
        {name: getattr(results, name) for name in ("Certificate", "Stability", "WorstCase")},
        DesignCheck=results.DesignCheck,
        _PackedSystem=result._PackedSystem,
        _restore_design=result._restore_design,
    )
    sys.modules["cyclid.robust"] = sys.modules[old.__name__] = old
