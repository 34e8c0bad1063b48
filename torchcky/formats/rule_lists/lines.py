"""A file's lines, sorted into statements, comments and directives."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from torchcky.errors import InputError
from torchcky.formats.remarks import Remarks

ARROW = r"(?:-{1,3}>|={1,2}>|[–—]>|[→⟶⇒]|::?=)"

_COMMENT = re.compile(r"#|//|%|/\*|\(\*")
_RULE_FOR_MARK = re.compile(
    rf"""(\#|%) (?:[|^_]\S*)?                              # The tag, perhaps annotated,
    (?: \s*+ {ARROW} \s*+ | \s++ (?=.*\d) )                # with an arrow or a weight,
    ['"\[_<]*+ (?: \1 | £ | (?i:unk|rare)\S*+ ) ['"\]]?    # over the only words that it has.
    (?: \s++ \W*+ \d\S*+ )?""",
    re.VERBOSE,
)
"""The Penn Treebank has a tag `#`, so a line such as `# -> '#' [1.0]` is no comment."""
_START = re.compile(r"%\s*start\s++(\S+)|Grammar with \d+ productions \(start state = (\S+)\)")
_SPECIAL_OPENINGS = "#%/(G"
"""The first characters of comments and starts."""
_TIGHT = re.compile(rf"{ARROW}|[,;|]")
_DIRECTIVE = re.compile(r"%[a-z]+ \S+")


class Line(NamedTuple):
    number: int
    text: str
    indent: int


class Start(NamedTuple):
    """A line that names a start symbol."""

    line: int
    symbol: str
    weight: str | None = None


@dataclass
class Text:
    statements: list[Line] = field(default_factory=list)
    comments: list[Line] = field(default_factory=list)
    starts: list[Start] = field(default_factory=list)
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def names(self) -> set[str]:
        """Whatever could be a name in the statements, before their layout is known."""
        fields = {field for line in self.statements for field in line.text.split()}
        return fields.union(*map(_TIGHT.split, fields))

    @property
    def comment(self) -> str:
        """A pattern for what opens one after a rule: `#`, and other marks if the file uses them."""
        marks = {"#"} | {mark[0] for line in self.comments if (mark := _COMMENT.match(line.text))}
        endings = {line.text[-2:] for line in self.statements}
        marks |= {opener for opener, closer in (("/*", "*/"), ("(*", "*)")) if closer in endings}
        return "|".join(map(re.escape, sorted(marks)))


def not_a_rule(line: Line, example: str = "`S -> NP VP`") -> InputError:
    cause = f"expected a rule such as {example}, but found {line.text[:40]!r}"
    return InputError(cause, line=line.number)


def sort_lines(lines: Iterable[str]) -> Text:
    found = Text()
    for number, raw in enumerate(lines, 1):
        if not (text := raw.strip()):
            continue
        line = Line(number, text, raw.index(text[0]))
        if text[0] not in _SPECIAL_OPENINGS:
            found.statements.append(line)
        elif start := _START.fullmatch(text):
            found.starts = [Start(number, start[1] or start[2])]
        elif not _COMMENT.match(text) or _RULE_FOR_MARK.fullmatch(text):
            found.statements.append(line)
        elif _DIRECTIVE.fullmatch(text):
            raise InputError("the only directive is `%start SYMBOL`", line=number)
        else:
            found.comments.append(line)
            try:
                found.remarks.read(text)
            except InputError as error:
                raise InputError(error.cause, line=number) from None
    return found
