"""Tells a dose from maps of LET, voxel-wise extremes and their kin, which come as an RT Dose too.

Only words tell them apart, and a dose is often named after its plan, which may well be called "LET study".
"""

import re
from collections.abc import Sequence

# LET is joined to any letters (LETd, DxLET, doselet), so it is the ordinary words that are listed.
_ORDINARY = re.compile(
    r"letplan|complet|delet[ei]|skelet|athlet|obsolet|letter|lettes?(?![a-z])|letzt|fletch"
    r"|(?<![a-z])(beam|wave|out|in|tab|vio|doub|trip)lets?(?![a-z])",
    re.I,
)
_OTHER_QUANTITY = re.compile(
    r"let|energy.?transfer|kev(?!in|lar)|biological|variable.?rbe|dirty"
    r"|vox(el.?wise)?.?(min|max)|error.?scenario|probability",
    re.I,
)
# What makes a map's name of a plan's that is no more than "LET".
_BARE_NAME = re.compile(r"[\W_]*let[dt]?[\W_]*", re.I)
_QUALIFIER = re.compile(r"averag|weighted|\*|(?<![a-z])(map|mean|avg|x|d|t|xd|dx)(?![a-z])", re.I)


def speaks_of_another_quantity(words: str, plan_names: Sequence[str] = ()) -> bool:
    """A plan's name does not count, where it stands once and whole."""
    for name in sorted(filter(None, plan_names), key=len, reverse=True):
        rest, found = re.subn(rf"(?<![a-z]){re.escape(name)}(?![a-z])", " ", words, count=1, flags=re.I)
        if found and not (_BARE_NAME.fullmatch(name) and _QUALIFIER.search(rest)):
            words = rest
    return _OTHER_QUANTITY.search(_ORDINARY.sub(" ", words)) is not None


def doubt(texts: Sequence[str], file_name: str, plan_names: Sequence[str]) -> tuple[bool, ...]:
    """Sorts files that may be a dose. Those that say nothing of LET, even as a plan's name, come first."""
    mentions = any(map(speaks_of_another_quantity, texts))
    says_dose = any("dos" in words.lower() for words in texts)
    return speaks_of_another_quantity(file_name, plan_names), mentions, mentions and not says_dose
