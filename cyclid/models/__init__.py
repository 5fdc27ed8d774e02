"""The two model classes, their algebra, changes of basis and of sample time, and simulation."""

from ..errors import require_slycot

require_slycot()
