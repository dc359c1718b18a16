"""The data frames in R's files, with each column meaning what its class means in R.

rdata parses the file. Only the data frames are converted, one column at a time, so that nothing else in the file can
stop it from being read.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import listing, optional_module
from msmcanprog.tables.datasets import Dataset, ValueLabels

if TYPE_CHECKING:
    from rdata.parser import RData, RObject

_HOUR, _DAY = 3600, 86400
_NOT_ONE_VALUE = frozenset({"Interval", "Period"})
"""Classes of lubridate that look like plain numbers, but keep part of each value elsewhere."""
_NA_LEVEL = "(missing)"
"""The name for the level that `addNA` makes. In R it is a level like any other, and its rows are not left out."""


class _Value:
    """An object of R, with its attributes by name."""

    def __init__(self, parsed: "RObject", encoding: str) -> None:
        self.parsed, self.encoding = parsed.referenced_object or parsed, encoding
        self.kind = self.parsed.info.type.name

    def pairs(self) -> Iterator[tuple[str, "_Value"]]:
        """The entries of a pairlist, which is how R keeps attributes and workspaces."""
        entry = self.parsed
        while entry.info.type.name == "LIST":
            symbol = entry.tag and (entry.tag.referenced_object or entry.tag)
            yield (self._text(symbol.value) if symbol else None) or "", _Value(entry.value[0], self.encoding)
            entry = entry.value[1]

    def attribute(self, name: str) -> "_Value | None":
        attributes = self.parsed.attributes
        return dict(_Value(attributes, self.encoding).pairs()).get(name) if attributes else None

    def words(self, attribute: str) -> list[str | None]:
        """An attribute that holds text, such as the class. It is empty if there is none."""
        found = self.attribute(attribute)
        return found.texts() if found and found.kind == "STR" else []

    def members(self) -> list[tuple[str, "_Value"]]:
        """The elements of a list, with their names."""
        names = self.words("names") or [None] * len(self.parsed.value)
        return [(name or "", _Value(each, self.encoding)) for name, each in zip(names, self.parsed.value, strict=True)]

    def texts(self) -> list[str | None]:
        return [self._text(each) for each in self.parsed.value]

    def floats(self) -> Floats:
        return np.ma.filled(self.parsed.value.astype(float), np.nan)

    def plain(self) -> pd.Series:
        """A vector as it is stored, whatever its class."""
        if self.kind == "STR":
            return pd.Series(self.texts(), dtype=object)
        if self.kind not in ("LGL", "INT", "REAL"):
            raise TypeError("not a vector of numbers or text")
        return pd.Series(self.floats()).astype({"LGL": "boolean", "INT": "Int32", "REAL": float}[self.kind])

    def _text(self, characters: "RObject") -> str | None:
        if characters.value is None:
            return None
        is_latin, is_utf8 = characters.info.gp & 4, characters.info.gp & 8
        with suppress(UnicodeDecodeError, LookupError):
            return characters.value.decode("cp1252" if is_latin else "utf-8" if is_utf8 else self.encoding)
        return characters.value.decode("cp1252", "replace")


def read_r(content: bytes) -> list[Dataset]:
    """The data frame of an rds file, or those in a workspace or a list."""
    try:
        parsed = optional_module("rdata", "Reading R files", "files").parser.parse_data(content)
    except NotImplementedError:
        parsed = _parse_past_raw_vectors(content)
    # An R that runs with no locale says ASCII, and passes UTF-8 through.
    native = parsed.extra.encoding
    whole = _Value(parsed.object, "utf-8" if native in (None, "ANSI_X3.4-1968", "US-ASCII") else native)
    if whole.kind == "LIST":
        objects = list(whole.pairs())
    else:
        objects = whole.members() if whole.kind == "VEC" and not _is_frame(whole) else [("", whole)]
    frames = [(name, each) for name, each in objects if _is_frame(each)]
    if not frames:
        raise ValueError(f"it holds no data frame, only {listing(name or 'another object' for name, _ in objects)}")
    return [_dataset(each, name or str(place)) for place, (name, each) in enumerate(frames, 1)]


def _parse_past_raw_vectors(content: bytes) -> "RData":
    """rdata stops at a vector of raw bytes, such as a database's blob. It is stored like text, so passes for that."""
    from rdata.parser import DEFAULT_ALTREP_MAP, RObjectType
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(
            self,
            reference_list: "list[RObject] | None" = None,
            bytecode_rep_list: "list[RObject | None] | None" = None,
            info_int: int | None = None,
        ) -> "RObject":
            with self.file.getbuffer() as stored:
                kind = self.file.tell() + 3  # The last of an object's first four bytes gives its type.
                if info_int is None and stored[kind] == RObjectType.RAW.value:
                    stored[kind] = RObjectType.CHAR.value
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

    after_marks = memoryview(content)[content.index(b"X\n") + 2 :]
    return Parser(after_marks, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP).parse_all()


def _is_frame(value: _Value) -> bool:
    return value.kind == "VEC" and "data.frame" in value.words("class")


def _dataset(frame: _Value, title: str) -> Dataset:
    members, n_rows = frame.members(), _n_rows(frame)
    columns, unusable = [], {}
    labels: ValueLabels = {}
    for name, member in members:
        try:
            column = _column(member)
        except (TypeError, ValueError, KeyError, OverflowError):
            column = None
        if column is None or len(column) != n_rows:
            kind = next(iter(member.words("class")), "list" if member.kind == "VEC" else "matrix")
            unusable[name] = f"it is an R '{kind}', with no one value for each row. Save its parts as plain columns."
            column = pd.Series(np.full(n_rows, np.nan))
        elif own := _value_labels(member):
            labels[name] = own
        columns.append(column.rename(name))
    return Dataset(pd.concat(columns, axis=1) if columns else pd.DataFrame(), labels, unusable, title)


def _n_rows(frame: _Value) -> int:
    names = frame.attribute("row.names")
    if names is None:
        return 0
    # The usual row names, 1 to n, are stored as NA followed by n or -n.
    is_compact = names.kind == "INT" and len(names.parsed.value) == 2 and np.isnan(names.floats()[0])
    return abs(int(names.floats()[1])) if is_compact else len(names.parsed.value)


def _column(value: _Value) -> pd.Series | None:
    """A column by the meaning of its class. A matrix gives all its cells, so only one of one column fits the frame."""
    classes = set(value.words("class"))
    if classes & _NOT_ONE_VALUE:
        return None
    if "factor" in classes:
        levels = [_NA_LEVEL if level is None else level for level in value.words("levels")]
        return pd.Series(pd.Categorical.from_codes(np.nan_to_num(value.floats()).astype(int) - 1, levels))
    if "integer64" in classes:  # Its integers are kept in the bits of doubles, and the least of them stands for NA.
        integers = np.asarray(value.parsed.value, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    if "Date" in classes:
        return _times(np.floor(value.floats()) * _DAY)
    if "POSIXct" in classes:
        return _clock_times(value.floats(), next(iter(value.words("tzone")), None))
    if "POSIXlt" in classes:
        return _calendar_days(dict(value.members()))
    column = value.plain()
    if declared := value.attribute("na_values"):
        column = column.mask(column.isin(declared.plain()))
    if declared := value.attribute("na_range"):
        column = column.mask(column.between(*declared.plain()).fillna(False))
    return column


def _value_labels(value: _Value) -> dict[float | str, str]:
    """The labels that haven, sjlabelled or foreign has put on a column's values, but not those of missing values."""
    labels = value.attribute("labels") or value.attribute("value.labels")
    if labels is None or labels.kind not in ("INT", "REAL", "STR") or "factor" in value.words("class"):
        return {}
    pairs = zip(labels.plain().tolist(), labels.words("names"), strict=False)
    return {code: label for code, label in pairs if label is not None and not pd.isna(code)}


def _times(seconds: Floats) -> pd.Series:
    """Seconds since 1970 as dates and times. Infinite ones are missing."""
    known = np.abs(seconds) < 1e12
    return pd.Series(np.floor(np.where(known, seconds, 0)).astype(np.int64).astype("datetime64[s]")).where(known)


def _clock_times(seconds: Floats, zone: str | None) -> pd.Series:
    """The dates and times that R shows for these seconds since 1970 in Greenwich.

    With no zone, R means that of the computer which made the file, and does not record it. Dates without times still
    show it: they are all its midnight, give or take summer time. Otherwise we take this computer's zone, as R would.
    """
    in_greenwich = _times(seconds).dt.tz_localize("UTC")
    if zone:
        with suppress(KeyError, ValueError):
            return in_greenwich.dt.tz_convert(zone).dt.tz_localize(None)
    # Zones run from 10 hours behind Greenwich to 13 ahead, but for a few islands.
    midnights = np.floor((seconds + 13.5 * _HOUR) / _DAY) * _DAY
    offsets = (midnights - seconds)[np.isfinite(seconds)]
    if not len(offsets) or (np.ptp(offsets) <= 2 * _HOUR and np.mean(offsets % (_HOUR / 4) == 0) >= 0.5):
        return _times(midnights)
    return in_greenwich.dt.tz_convert(tzlocal()).dt.tz_localize(None)


def _calendar_days(parts: dict[str, _Value]) -> pd.Series:
    """The dates of a POSIXlt, which counts years from 1900 and months from 0."""
    year, month, day = np.broadcast_arrays(*(parts[name].floats() for name in ("year", "mon", "mday")))
    months = np.nan_to_num((year - 70) * 12 + month).astype(np.int64).astype("datetime64[M]")
    return _times((months.astype("datetime64[D]").astype(float) + day - 1 + 0 * (year + month)) * _DAY)
