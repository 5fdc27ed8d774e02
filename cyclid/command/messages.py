"""The library's messages in terms of the flags.

A keyword that has a flag becomes that flag. Advice that has no flag stays, since it may be the
only remedy, and a last sentence says that it needs Python. Names from the log are not touched.
"""

from __future__ import annotations

import os
import re
import shlex

#: The keywords of `readdata` that say how to open a file.
FORMAT_OPTIONS = ("sheet", "variable", "delimiter", "decimal", "encoding")
_KEYWORDS = "|".join((*FORMAT_OPTIONS, "time|dt|fill|rows|u0|initial_state|integrators|kind"))
_QUOTED = r"(?<![\w=])(?:'(?:[^'\\]|\\.)*'|\"(?!PID?2?\")(?:[^\"\\]|\\.)*\")(?!\w)"
_VALUE = r"""'[^']*'|"[^"]*"|[-+]?[\w.+-]*\w"""

#: What does not simply become ``--keyword value``.
_SPELLINGS = {
    r"\brows=\((\w+), (\w+)\)": r"--rows \1 \2",
    r"--rows None": "--rows 1",
    r"(--rows \d+) None": r"\1 end",
    r"\btime=None": "--time none",
    r"\b(input|output)s=(?![ ,.])": r"--\1 ",
    r"\b(input|output)s=": r"--\1",
    r"\bstable=True": "--stable",
    r"\bstable=False": "--unstable",
    r"\b(feedthrough|errorbound)=False": r"--no-\1",
    r'(?:kind=)?"(PID?2?)"': r"--kind \1",
    r"(?<![\w.(-])(dt|u0)\b(?![=)]| is | =)": r"--\1",
    r", such as cyclid\.idinput gives": ", such as steps up and down of several lengths",
    r"\breaddata\b": "cyclid",
    r"\brad per unit of time": "rad/s",
}
#: What is left of Python: keywords, calls, functions, and the settings that the command chooses.
_PYTHON = re.compile(
    r"\b[a-z_]+=|\b(?:cyclid|control|P)\.\w+|\bP\[[^]]*\]|(?:\b(?:data|u))?\.[a-z_]+(?=\()"
    r"|\b(?:merge|iddata|idinput)(?=\()|\b(?:poly(?!top|nom)\w+|ucover|procest|cycid|ssest|n4sid)\b"
)
_CHOSEN = re.compile(r"(?i)\b(?:lower|raise|leave|higher|shorter|another)(?: the)? (order|period)")


def in_flags(message: str, log: str = "") -> str:
    """Return a message of the library as a user of the command can follow it.

    Parameters
    ----------
    message : str
        An error, a warning, or a paragraph of a printed design.
    log : str, optional
        The log's path, which the message may hold without quotes.

    Returns
    -------
    str
        On one line.

    Examples
    --------
    >>> in_flags("Input 'Ms' is dead. Give u0=0, raise Ms, or try procest.")
    "Input 'Ms' is dead. Give --u0 0, raise --ms, or try procest. (Only in Python: procest.)"
    """
    kept: list[str] = []

    def keep(text: str) -> str:
        kept.append(text)
        return f"\0{len(kept) - 1}\0"

    names = [rf"(?<![\w.]){re.escape(n)}(?![\w=])" for n in (log, os.path.basename(log)) if n]
    text = re.sub("|".join([*names, _QUOTED, "\0"]), lambda match: keep(match[0]), message)
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    for pattern in (rf"\b({_KEYWORDS})=({_VALUE})?", rf"\b(Ms|Mt|Mks)\b(?:=({_VALUE}))?"):
        text = re.sub(pattern, lambda match: keep(_flag(match)), text)
    python = [name.strip(".=") for name in _PYTHON.findall(text)]
    python += [f"setting the {name}" for name in _CHOSEN.findall(text)]
    if python:
        text += f" (Only in Python: {', '.join(dict.fromkeys(python))}.)"
    return re.sub("\0(\\d+)\0", lambda match: kept[int(match[1])], " ".join(text.split()))


def _flag(match: re.Match[str]) -> str:
    flag, value = "--" + match[1].lower().replace("_", "-"), match[2] or ""
    if value.startswith(("'", '"')):
        value = shlex.quote(value[1:-1])
    return f"{flag} {value}".rstrip()


def printable(text: str) -> str:
    """Return the text with control characters as escapes, for a terminal or a page."""
    unsafe = "[\0-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"
    return re.sub(unsafe, lambda match: repr(match[0])[1:-1], text)
