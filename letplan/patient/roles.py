"""What a structure's name says of its role, for files that give it no type."""

import re

from letplan.model.case import Role

_BODY_NAMES = {"body", "external", "bodycontour", "bodyoutline", "outercontour", "outline", "patientoutline"}
_TARGET = re.compile(r"[\s_-]*(?:[pcgi]tv|target)(.*)", re.IGNORECASE | re.DOTALL)
_BETWEEN_WORDS = re.compile(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z])")
# Only as a word, or joined to one that planners put beside it: "Orofaringe" and "sparing" are no rings.
_RING = re.compile(r"(inner|outer|dose|high|low|mid|boost|eval|opt|mm|cm|[npm])?rings?(in|out|inner|outer)?")


def role_by_name(name: str) -> Role:
    if re.sub(r"[\s_-]", "", name.casefold()) in _BODY_NAMES:
        return "body"
    if not (target := _TARGET.match(name)):
        return "oar"
    is_ring = any(_RING.fullmatch(word.casefold()) for word in _BETWEEN_WORDS.split(target[1]))
    return "oar" if is_ring else "target"
