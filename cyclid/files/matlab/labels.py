"""Names, units and time axes that a MAT file keeps in fields beside the data."""

from __future__ import annotations

from collections import Counter
from typing import Any

from ..tables.channel_names import role_in_name
from ..tables.table import Channel
from .objects import as_cells, positive_scalar


def give_label(channels: list[Channel], label: str) -> None:
    """Give the columns of one signal its label, if it has one."""
    for k, channel in enumerate(channels if label else []):
        channel.name = label + (f"[{k}]" if len(channels) > 1 else "")
        channel.groups += (label,)
        channel.role = channel.role or role_in_name(label)


def name_by_fields(channels: list[Channel], name: str, fields: dict[str, Any]) -> list[Channel]:
    """Name and return the data of a struct that holds their name, and perhaps a unit and a path."""
    texts = {key.lower(): value.strip() for key, value in fields.items() if isinstance(value, str)}
    data = [f"{name}.{key}" for key in fields if key.lower() in ("data", "values")]
    own = [channel for channel in channels if channel.aliases[0].partition("[")[0] in data]
    label, path = texts.get("name") or texts.get("label", ""), texts.get("path", "")
    for channel in own:
        channel.unit = texts.get("unit") or texts.get("units", "")
    give_label(own, label)
    if label and path and len(own) == 1:  # blocks have names of their own, their ports do not
        block = path.rpartition("/")[2]
        own[0].aliases += (f"{path}/{label}", f"{block}/{label}", path, block)
    return own if label else []


def tie_to_abscissas(channels: list[Channel], name: str, fields: dict[str, Any]) -> None:
    """Give each struct in Y the time in the struct of X that it points to, as dSPACE saves them."""
    if not all(isinstance(fields.get(key), dict | list) for key in "XY"):
        return

    def members(key: str, number: float) -> list[Channel]:
        index = f"({number:.0f})" if isinstance(fields[key], list) else ""
        path = f"{name}.{key}{index}.Data".lstrip(".")
        return [channel for channel in channels if path in channel.groups]

    for k, signal in enumerate(as_cells(fields["Y"]), 1):
        pointer = positive_scalar(signal.get("XIndex")) if isinstance(signal, dict) else None
        axes = members("X", pointer or 1)
        for channel in members("Y", k) if len(axes) == 1 else ():
            channel.time = axes[0]
    uses = Counter(channel.name for channel in channels)
    for channel in channels:
        paths = [alias for alias in channel.aliases if alias.endswith(f"/{channel.name}")]
        channel.name = paths[0] if paths and uses[channel.name] > 1 else channel.name
