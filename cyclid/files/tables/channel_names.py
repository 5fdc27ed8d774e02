"""What a channel's name and unit say about it."""

from __future__ import annotations

import re
import unicodedata

from .table import Channel, folded, split_unit

_SPELLINGS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us \u03bcs usec \u03bcsec micros microsec microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds millisekunden",
    1.0: "s sec secs second seconds sek sekunde sekunden seg segundos secondes 秒",
    60.0: "min mins minute minutes minuten",
    3600.0: "h hr hrs hour hours stunden",
    86400.0: "d day days",
}
SECONDS_IN = {word: scale for scale, words in _SPELLINGS.items() for word in words.split()}

_TIME_WORD = re.compile(
    r"(?:date|run|up|sim|epoch|unix)?time(?:stamp)?s?|tout|elapsed|clock|epoch|stamp|date"
    r"|(?:uhr)?zeit(?:stempel)?|datum|temps|tiempo|tempo|tijd|tid|czas|время|時間|時刻|时间"
)
_QUALIFIER = re.compile(
    r"in|of|since|start|rel|relative|abs|absolute|utc|local|unix|sim|simulation|system|log|pc"
    r"|vec|vector|value|values|data|run|test|total"
)
_COUNTER = re.compile(
    r"|#|[ikn]|no\.?|nr\.?|id|idx|index|row|line|count(?:er)?|seq(?:uence)?|step|scan|frame"
    r"|samples?(?:[ _]?(?:no\.?|number|index|#))?|unnamed: ?\d+(?:\.\d+)?|level_0"
)
_OTHER_UNIT = re.compile(
    r"[-%1]|°.*|deg.*|[mk\u03bcu]?(?:v|a|w|n|nm|pa|hz|m|g|l|bar|rad|ohm)(?:/.+)?|[ckf]|cm|rpm|psi"
    r"|volts?|amps?|amperes?|watts?|percent|pct|celsius|kelvin|counts?|[hmsdy:./ -]{5,}"
)
_ROLES = {
    "inputs": re.compile(r"(?:u|inputs?)[ _]?(?:\d+|\[\d+\])?"),
    "outputs": re.compile(r"(?:y|outputs?)[ _]?(?:\d+|\[\d+\])?"),
}


def _words(name: str) -> list[str]:
    """Split "timeMs", "TIME_MS" and "tms" alike."""
    spaced = folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    return re.findall(r"^t(?:ime)?(?=(?:[mu]s|m?sec)$)|[^\W\d_]+|\d+", spaced)


def stated_unit(channel: Channel) -> str:
    """Return the unit from the units row or the name, as in "t (ms)", "t/ms" and "t_ms"."""
    bare, unit = split_unit(unicodedata.normalize("NFKC", channel.name))
    unit = channel.unit or ("" if unit.isdigit() else unit)  # log[0] is an index
    if unit:
        words = [word for word in _words(unit) if not _QUALIFIER.fullmatch(word)]
        return words[0] if len(words) == 1 and words[0] in SECONDS_IN else unit
    words = _words(bare)
    return words[-1] if words and words[-1] in SECONDS_IN else ""


def names_time(channel: Channel) -> bool:
    """Tell whether a channel's name says that it is the time. A bare "T" may be a temperature."""
    for name in (channel.name, *channel.aliases):
        bare, unit = split_unit(name)
        words = _words(bare)
        core = [word for word in words if word not in SECONDS_IN and not _QUALIFIER.fullmatch(word)]
        if core == ["t"]:
            if stated_unit(channel) in SECONDS_IN or (bare == "t" and not (unit or channel.unit)):
                return True
        elif any(map(_TIME_WORD.fullmatch, core)):
            if all(word.isdigit() or _TIME_WORD.fullmatch(word) for word in core):
                return True
        elif not core and any(len(word) > 1 and SECONDS_IN.get(word, 60) < 60 for word in words):
            return True
    return False


def names_counter(channel: Channel) -> bool:
    """Tell whether a channel has no name, or that of a row counter."""
    return bool(_COUNTER.fullmatch(folded(channel.name)))


def role_in_name(name: str) -> str:
    """Return "inputs" for names like u, u2 and Input, "outputs" for y and Output, else ""."""
    bare = folded(split_unit(name)[0])
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(bare)), "")


def is_units_row(cells: list[str]) -> bool:
    """Tell whether a row under the names holds their units."""
    filled = [folded(cell) for cell in cells if cell]
    if filled and filled[0] in SECONDS_IN:
        return True
    if filled and filled[0] in ("t", "time"):
        return False
    known = sum(
        cell in SECONDS_IN or not split_unit(cell)[0] or bool(_OTHER_UNIT.fullmatch(cell))
        for cell in filled
    )
    return 3 * known >= 2 * len(filled)
