"""EVALB's parameter files."""

import logging
import re
from dataclasses import dataclass, field

from torchcky.errors import InputError
from torchcky.files.reading import Source, name_of, read_lines

_NUMBERS = {"MAX_ERROR": "max_errors", "CUTOFF_LEN": "cutoff_length", "LABELED": "labelled"}
_LABELS = {
    "DELETE_LABEL": "deleted",
    "DELETE_LABEL_FOR_LENGTH": "deleted_for_length",
    "QUOTE_LABEL": "quotes",
}
_PAIRS = {"EQ_LABEL": "equal_labels", "EQ_WORD": "equal_words"}

_log = logging.getLogger("torchcky")


@dataclass
class Parameters:
    max_errors: int = 10
    cutoff_length: int = 40
    labelled: int = 1
    deleted: set[str] = field(default_factory=set)
    deleted_for_length: set[str] = field(default_factory=set)
    quotes: set[str] = field(default_factory=set)
    equal_labels: set[tuple[str, str]] = field(default_factory=set)
    """Each pair in both orders. Equality does not pass from pair to pair."""
    equal_words: set[tuple[str, str]] = field(default_factory=set)


def read_parameters(path: Source, encoding: str | None = None) -> Parameters:
    """As in EVALB, a line that makes no sense only draws a warning, unless no line makes sense."""
    parameters, name = Parameters(), name_of(path)
    ignored, understood = [], False
    for number, line in enumerate(read_lines(path, encoding), 1):
        line = line.strip()
        if len(line) < 3 or line.startswith("#"):
            continue
        key, *values = line.split()
        if key in _NUMBERS or key == "DEBUG":
            digits = re.match(r"[-+]?[0-9]{1,18}", values[0] if values else "")
            if not digits:
                raise InputError(f"{key} needs a whole number", name, number)
            if key in _NUMBERS:
                setattr(parameters, _NUMBERS[key], int(digits[0]))
            elif int(digits[0]) > 0:
                ignored.append((number, "EVALB's debugging output is not reproduced"))
        elif key in _LABELS:
            # An empty value is how users delete the unlabelled outer bracket.
            getattr(parameters, _LABELS[key]).add(" ".join(values))
        elif key in _PAIRS and len(values) == 2:
            getattr(parameters, _PAIRS[key]).update([tuple(values), tuple(reversed(values))])
        else:
            cause = f"{key} needs two values" if key in _PAIRS else f"unknown keyword {key[:40]!r}"
            ignored.append((number, cause))
            continue
        understood = True
    if ignored and not understood:
        raise InputError(f"not an EVALB parameter file: {ignored[0][1]}", name, ignored[0][0])
    if not understood:
        _log.warning("%s: the file sets nothing, so EVALB's defaults apply", name)
    for number, cause in ignored:
        _log.warning("%s:%d: %s", name, number, cause)
    return parameters
