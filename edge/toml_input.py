"""TOML as people type and save it, and one-line errors that say where and how to mend it."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from edge.sound_files import with_sounds
from protocol.errors import InputError
from protocol.plan import Plan

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[str | int, ...]

MAX_FILE_BYTES = 1 << 20  # anything larger is a recording given by mistake

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# These patterns meet whole files, so each must take a time that grows only in step with the text. That is why
# they use `*+` and `++`, which never give back what they have matched.
_TABLE = re.compile(r"\s*+(\[\[?)([^\[\]=,]++)\]\]?\s*+(#.*)?$")
_KEY = re.compile(r"([^=#\[\]{}]++)=")
_STRING = r'"(?:\\.|[^"\\\n])*+"' + r"|'[^'\n]*+'"
_ESCAPE = r'\\["\\]'  # passed over, or every escaped quote in an unclosed string would start a new search
_STRING_OR_ODD_SPACE = re.compile(rf"({_STRING}|{_ESCAPE})|[\xa0\u2000-\u200b\u202f\u3000\ufeff]")
_STRING_OR_COMMENT = re.compile(rf"({_STRING}|{_ESCAPE})|#.*")
# tomllib's time and memory grow with the square of a key's parts, as in a.b.c. No key of ours has over three.
_MOST_KEY_PARTS = 10
_KEY_PART = rf"(?:[\w-]++|{_STRING})[ \t]*+"
_OVERLONG_KEY = rf"(?<![\w-]){_KEY_PART}(?:\.[ \t]*+{_KEY_PART}){{{_MOST_KEY_PARTS}}}"
_MULTILINE_STRING = r'"""(?:\\[\s\S]|[^\\])*?(?:"{3,5}|\\?\Z)' + r"|'''[\s\S]*?(?:'{3,5}|\Z)"
_KEY_OR_TEXT = re.compile(rf"{_MULTILINE_STRING}|(?P<overlong_key>{_OVERLONG_KEY})|{_STRING}|{_ESCAPE}|#.*")
_UNDECODED = re.compile("[\udc80-\udcff]")
# Western text seldom has four special characters in a row, dashes apart. Other scripts do, read as cp1252.
_NOT_WESTERN = re.compile(r"[\udc80-\udcff]|[^\x00-\xa0\u2013\u2014]{4}")
# The mark, Latin-1's characters, dashes and quotes: cp1252 text doesn't spell these in UTF-8 by chance.
_SURELY_UTF8 = re.compile(r"[\ufeff\xa0-\xff\u2010-\u2027]")
_SYNTAX_HINTS = (
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes ("), not curly ones'),
    (r"=\s*[-+]?\d+,\d", "write numbers with a decimal point and no thousands separator"),
    (r"=\s*[-+]?\.\d", "put a 0 before the decimal point"),
    (r"=\s*[-+]?[\d.]+\s*[^\W\d_eE]", "give the number alone: its unit is in the key's name"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r'=\s*"[^"]*\\', "put a path with backslashes in single quotes"),
    (r"=\s*\[?\s*(?!true|false)[^\W\d]", "put text in double quotes"),
    (r"^\s*[\w.]+\s*:", "write key = value"),
    (r"^\s*(//|;|%)", "start a comment with #"),
    (r"^\s*\[", "name a table once, and a repeated one as [[name]]"),
)
_HINTED_CHARACTERS = 500  # of a faulty line: more than anyone types, and few enough to search at once
_LONGEST_NAME = 100  # characters. Comparing or normalising much longer text can take minutes
_SHAPES = {
    "model_type": "a table",
    "dict_type": "a table",
    "list_type": "a list, in [ ]",
    "tuple_type": "a list, in [ ]",
}


def load_toml(path: str | os.PathLike[str], model: type[Model]) -> Model:
    """Read a file into `model`, or raise InputError."""
    return parse_toml(read_text(path), model, str(path))


def parse_toml(text: str, model: type[Model], name: str) -> Model:
    """Read TOML text into `model`. `name` stands for the text in messages, and a plan's sound files lie beside it."""
    _refuse_overlong_keys(text, name)
    try:
        fields = _respelt(tomllib.loads(text), model)
        if issubclass(model, Plan):
            fields = with_sounds(fields, Path(name).parent, lambda location: place(name, text, location))
        return model.model_validate(fields)
    except InputError:
        raise
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(str(error), text, name)) from None
    except ValidationError as error:
        location, message = _first_fault(error, model)
        raise InputError(f"{place(name, text, location)}: {message}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name} has a value too long or too deeply nested to read; shorten it") from None


def read_text(
    path: str | os.PathLike[str], max_bytes: int = MAX_FILE_BYTES, has_comments: bool = True
) -> str:
    """A typed file's text, in any Unicode encoding or cp1252, whatever its byte-order mark and line ends."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}; check the path") from None
    if raw.startswith((b"\xffBIOSEMI", b"0       ")):
        raise InputError(f"{path} is a recording, not a TOML file; check the order of the arguments")
    if raw.startswith((b"{\\rtf", b"PK\x03\x04")):
        raise InputError(f"{path} is a word processor's document; save it as plain text")
    if len(raw) > max_bytes:
        raise InputError(f"{path} is over {max_bytes >> 20} MiB, so it is the wrong file; check the path")
    text = _decode(raw, str(path), has_comments).rstrip("\x1a\0")
    return _STRING_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """One line for what `model` refused: where, why, and the nearest right name."""
    return _first_fault(error, model)[1]


def nearest(name: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `name` is most likely a slip for."""
    folded = {re.sub(r"[\s_-]", "", known).casefold(): known for known in names}
    typed = re.sub(r"[\s_-]", "", name[:_LONGEST_NAME]).casefold()
    close = difflib.get_close_matches(typed, folded, 1, 0.7)
    close = close or [known for known in folded if len(typed) > 2 and known.startswith(typed)]
    close = close or difflib.get_close_matches(typed, folded, 1, 0.55)
    return folded[close[0]] if close else None


def place(name: str, text: str, location: Location) -> str:
    """`name`, with the line of the key at `location`, or else of the table that should hold it."""
    lines: dict[Location, int] = {}
    for path, number in _keys_and_lines(text):
        for length in range(1, len(path) + 1):
            lines.setdefault(path[:length], number)
    known = [location[:length] for length in range(len(location), 0, -1) if location[:length] in lines]
    return f"{name}, line {lines[known[0]]}" if known else name


def _refuse_overlong_keys(text: str, name: str) -> None:
    """Strings and comments are matched only so that the dots within them are passed over."""
    for match in _KEY_OR_TEXT.finditer(text):
        if match["overlong_key"]:
            number = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"{name}, line {number}: a key has over {_MOST_KEY_PARTS} dotted parts; correct that line"
            )


def _decode(raw: bytes, name: str, has_comments: bool) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{name} is not readable text; save it as UTF-8") from None
    text = re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n")
    # Stray bytes in a comment don't count against UTF-8: they may have been pasted into a sound file.
    code = _without_comments(text) if has_comments else text
    if _UNDECODED.search(code):
        mixed = _SURELY_UTF8.search(code)
        if not mixed:
            text = text.encode("utf-8", "surrogateescape").decode("cp1252", "surrogateescape")
            code = _without_comments(text) if has_comments else text
        if fault := (_UNDECODED if mixed else _NOT_WESTERN).search(code):
            number = code.count("\n", 0, fault.start()) + 1
            raise InputError(f"{name}, line {number}: the text is not UTF-8; save the file as UTF-8")
    return _UNDECODED.sub("?", text)


def _without_comments(text: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda match: match[1] or "", text)


def _alternatives(annotation: Any) -> list[Any]:
    """The types that an annotation allows, without their constraints."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _alternatives(arguments[0])
    if origin in (Union, UnionType):
        return [kind for argument in arguments for kind in _alternatives(argument)]
    return [annotation]


def _respelt(value: Any, annotation: Any) -> Any:
    """`value`, with each word from a fixed set spelt as `annotation` has it, whatever its case and padding."""
    kinds = _alternatives(annotation)
    if isinstance(value, str):
        words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
        typed = unicodedata.normalize("NFKC", value.strip()[:_LONGEST_NAME]).casefold()
        meant = [word for word in words if isinstance(word, str) and word.casefold() == typed]
        # Where any text is allowed, the value may be the user's own.
        return meant[0] if len(meant) == 1 and str not in kinds else value
    for kind in kinds:
        origin, arguments = get_origin(kind), get_args(kind)
        if isinstance(value, list) and origin in (list, tuple, set, frozenset):
            by_place = origin is tuple and ... not in arguments and len(arguments) == len(value)
            value = [_respelt(item, arguments[i if by_place else 0]) for i, item in enumerate(value)]
        elif isinstance(value, dict) and origin is dict:
            value = {key: _respelt(item, arguments[1]) for key, item in value.items()}
        elif (
            isinstance(value, dict)
            and origin is None
            and isinstance(kind, type)
            and issubclass(kind, BaseModel)
        ):
            fields = {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
            value = {key: _respelt(item, fields.get(key)) for key, item in value.items()}
    return value


def _keys_and_lines(text: str) -> Iterator[tuple[Location, int]]:
    table: Location = ()
    latest: dict[Location, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := _TABLE.match(line):
            table, parts = (), _dotted(header[2])
            for depth, part in enumerate(parts, 1):
                table += (part,)
                if header[1] == "[[" and depth == len(parts):
                    latest[table] = latest.get(table, -1) + 1
                if table in latest:
                    table += (latest[table],)
            yield table, number
        elif key := _KEY.match(line):
            yield (*table, *_dotted(key[1])), number


def _dotted(key: str) -> list[str]:
    return [part.strip().strip("\"'") for part in key.split(".", _MOST_KEY_PARTS)]


def _short(value: object) -> str:
    try:
        text = repr(value)
    except (RecursionError, ValueError):  # Python won't print very deep nesting, or thousands of digits
        return "a value too large to show"
    return text if len(text) <= 60 else text[:57] + "..."


def _syntax_message(error: str, text: str, name: str) -> str:
    cause, _, where = error.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    number = min(int(match[1]), len(lines)) if (match := re.match(r"line (\d+)", where)) else len(lines)
    line = lines[number - 1].strip()
    hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line[:_HINTED_CHARACTERS]))
    mend = "give each key once per table" if "overwrite" in cause and "=" in line else next(hints, None)
    return f"{name}, line {number}: {_short(line)} is not valid TOML ({cause}); {mend or 'correct that line'}"


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)


def _tables(
    model: type[BaseModel], path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    """Each table that `model` has, with its keys."""
    yield path, [field.alias or name for name, field in model.model_fields.items()]
    for name, field in model.model_fields.items():
        for inner in _models(field.annotation):
            yield from _tables(inner, (*path, field.alias or name))


def _unknown_key(location: Location, model: type[BaseModel]) -> str:
    key, table = str(location[-1]), tuple(part for part in location[:-1] if isinstance(part, str))
    tables = dict(_tables(model))
    homes = [path for path, keys in tables.items() if key in keys]
    if homes:
        return f"it belongs under [{'.'.join(homes[0])}]" if homes[0] else "it belongs above the first table"
    if close := nearest(key, tables.get(table, [])):
        return f"did you mean {close!r}?"
    return f"the keys here are {', '.join(tables[table])}" if table in tables else "take it out"


def _path(location: Location) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else "." + _short(part).strip("'") for part in location)
    return "".join(parts).removeprefix(".")


def _describe(fault: ErrorDetails, model: type[BaseModel]) -> str:
    location, kind, given = fault["loc"], fault["type"], fault["input"]
    within = f" in {_path(location[:-1])}" if location[:-1] else ""
    subject = _path(location) or "the whole"
    if kind == "extra_forbidden":
        return f"unknown key {_short(location[-1])}{within}; {_unknown_key(location, model)}"
    if kind == "missing":
        return f"{location[-1]!r} is missing{within}; add it"
    if kind == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
        return f"{subject}: {cause}" if location else cause
    if kind == "list_type" and isinstance(given, dict):
        table = ".".join(part for part in location if isinstance(part, str))
        return f"{subject} should be a list of tables; in TOML write [[{table}]]"
    demand = f"should be {_SHAPES[kind]}" if kind in _SHAPES else re.sub(r"^\w+ (?=should)", "", fault["msg"])
    demand = re.sub(r" after validation.*|, unable to .*|, got a .*", "", demand)
    message = f"{subject} {demand}, not {_short(given)}"
    if kind == "literal_error" and isinstance(given, str):
        close = nearest(given, re.findall(r"'([^']*)'", fault["msg"]))
        message += f"; did you mean {close!r}?" if close else ""
    return message


def _first_fault(error: ValidationError, model: type[BaseModel]) -> tuple[Location, str]:
    # A misspelt key also leaves the right one missing, and the misspelling is the cause.
    faults = sorted(error.errors(include_url=False), key=lambda fault: fault["type"] != "extra_forbidden")
    return faults[0]["loc"], " ".join(_describe(faults[0], model).splitlines())
