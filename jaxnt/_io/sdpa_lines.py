"""The words and numbers on the lines of an SDPA file."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from . import limits
from .text import FilePath, read_lines

# A mark inside a word, as in 2*3 or 5%, starts no comment: the word is refused instead.
_COMMENT = re.compile(r"""(?:^|(?<=[\s)}\]]))(?:["*#%!“”]|//)""")
# Mixed-integer solvers keep these sections in comments. Skipping them would change the problem.
_EXTENSION = re.compile(r"\*(INTEGER|RANK1)\*?")
# Byte-order marks turn up inside joined files, and DOS ends a file with Ctrl-Z.
_PLAIN = str.maketrans(dict.fromkeys(",;(){}[]=\ufeff\x1a", " ") | {"−": "-"})
# Narrower than `float`, which also takes "nan", "1_0" and the digits of other scripts.
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
# Python writes 1+2j and 2j, MATLAB 1+2i and Julia 1+2im. A careless format string gives 1+-2j.
_COMPLEX = re.compile(
    rf"(?:([+-]?{_UNSIGNED})(?=[+-]))?(?:\+(?=-))?([+-]?{_UNSIGNED})(?:[ijIJ]|im)", re.ASCII
)
_TIGHT_COMMA = re.compile(r"\d,\d")
_OTHER_SEPARATOR = re.compile(r"[\d.](?:\s*;\s*|\s+|,\s+)[+-]?[\d.]")
# Python prints a complex number in parentheses, which is no accountant's doing.
_PARENTHESISED = re.compile(r"\(\s*[\d.][^\s,;()ijIJ]*\s*\)")
# A spreadsheet's quoted cells, which would otherwise pass for a comment.
_QUOTED_CELLS = re.compile(r'"[-+.\deEdD]+"[,;\t]"')
# Fortran fills a field with stars if its number does not fit.
_STARS = re.compile(r"\*{2,}")
# In the header, a remark may hold numbers of its own, as "= 3 blocks" and "(3 blocks)" do.
_REMARK = re.compile(r"[=:]|\([^()]{0,20}\s[A-Za-z]{2}")
_FORTRAN = str.maketrans("dD", "ee")
# No valid line has more numbers, so the rest of a longer one need not be split.
_MOST_WORDS = max(limits.MAX_BLOCKS, limits.MAX_CONSTRAINTS) + 1
# Enough of a word or line to recognise it in a message.
_QUOTED_CHARACTERS = 60
_COMMA_ADVICE = "If that is a decimal comma, write a decimal point."


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_complex(word: str) -> bool:
    return _COMPLEX.fullmatch(word) is not None


def leading_number(word: str) -> str:
    """The number that a word such as "3rd" starts with, or the whole word if there is none."""
    found = _NUMBER.match(word)
    return word if found is None else found.group()


def _words(text: str) -> list[str]:
    return text.translate(_PLAIN).split(maxsplit=_MOST_WORDS)


def quote(text: str) -> str:
    return repr(text[:_QUOTED_CHARACTERS] + "..." * (len(text) > _QUOTED_CHARACTERS))


def refusal(path: FilePath, line: int, cause: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {cause}")


class Line(NamedTuple):
    path: FilePath
    number: int
    text: str  # without its comment
    words: list[str]
    comment: str

    def without_remark(self) -> "Line":
        """A line of the header, up to the remark that follows its numbers."""
        text = _REMARK.split(self.text, maxsplit=1)[0]
        if not (words := _words(text)):
            return self
        return self._replace(text=text, words=words, comment=self.text[len(text) :] + self.comment)

    def refusal(self, cause: str) -> ValueError:
        return refusal(self.path, self.number, cause)

    def miscount(self, cause: str) -> ValueError:
        advice = f" {_COMMA_ADVICE}" if _TIGHT_COMMA.search(self.text) else ""
        return self.refusal(f"{cause}: {quote(self.text + self.comment)}.{advice}")

    def check_overflow(self) -> None:
        """For a line that lacks numbers. Stars in their place are no comment."""
        if stars := _STARS.match(self.comment):
            raise self.refusal(
                f"expected a number, got {quote(stars.group())}. Fortran prints stars for a "
                "number that does not fit its field."
            )

    def check_punctuation(self) -> None:
        """Refuse "1,5 2,5", which may be two numbers or four, and "1 (2)", an accountant's −2."""
        if _PARENTHESISED.search(self.text) and sum(map(is_number, self.words)) > 1:
            raise self.refusal(
                f"a lone number in parentheses may be meant as negative: {quote(self.text)}. "
                "Write a minus sign, or remove them."
            )
        # A decimal point shows that the commas separate.
        suspect = "." not in self.text and _TIGHT_COMMA.search(self.text)
        if suspect and _OTHER_SEPARATOR.search(self.text):
            raise self.miscount("the commas are ambiguous, since other separators are used too")

    def real(self, word: str, what: str) -> float:
        value = float(word.translate(_FORTRAN)) if is_number(word) else math.nan
        if not math.isfinite(value):
            raise self.refusal(f"{what} must be a finite number, got {quote(word)}")
        return value

    def scalar(self, word: str, what: str) -> float | complex:
        """A real number, or a complex one if it is written as one."""
        if (parts := _COMPLEX.fullmatch(word)) is None:
            return self.real(word, what)
        return complex(*(self.real(part, what) for part in parts.groups("0")))

    def integer(self, word: str, what: str) -> int:
        """Also in the form 1.0e+00, which programs that save whole tables give to indices."""
        value = float(word.translate(_FORTRAN)) if is_number(word) else math.nan
        if not value.is_integer():
            raise self.refusal(f"{what} must be an integer, got {quote(word)}")
        return int(value)

    def within(self, word: str, what: str, first: int, last: int) -> int:
        value = self.integer(word, what)
        if not first <= value <= last:
            raise self.refusal(f"{what} {value} is out of range: expected {first} to {last}")
        return value


class Lines:
    """The lines of a file that hold more than comments and punctuation."""

    def __init__(self, path: FilePath) -> None:
        self.path, self._number, self._texts = path, 0, read_lines(path)

    def __iter__(self) -> Iterator[Line]:
        for text in self._texts:
            self._number += 1
            text = text.strip()
            if _EXTENSION.fullmatch(text):
                raise self.refusal(f"the section {text} is not part of a semidefinite program")
            if _QUOTED_CELLS.match(text):
                raise self.refusal("the numbers are in quotes, which start a comment. Remove them.")
            data = _COMMENT.split(text, maxsplit=1)[0]
            if words := _words(data):
                yield Line(self.path, self._number, data, words, text[len(data) :])

    def refusal(self, cause: str) -> ValueError:
        return refusal(self.path, max(self._number, 1), cause)
