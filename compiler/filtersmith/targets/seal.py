"""Marks each generated file with a checksum, which tells it from one that a person has edited."""

import hashlib
import re

_FIELD = re.compile(r"(?<=Checksum:   )\w+")
_BLANK = "unsealed"


def seal(text: str) -> str:
    blank = _FIELD.sub(_BLANK, text, count=1)
    return _FIELD.sub(hashlib.sha256(blank.encode()).hexdigest()[:16], blank, count=1)


def is_sealed(text: str) -> bool:
    return bool(_FIELD.search(text)) and seal(text) == text
