"""Polars and Arrow tables as pandas ones. Narwhals reads them, so Polars needs no PyArrow."""

from typing import TYPE_CHECKING, Protocol, TypeVar

import pandas as pd

if TYPE_CHECKING:
    from narwhals.stable.v2 import Series
    from narwhals.typing import IntoSeries

_Other = TypeVar("_Other")


class ArrowTable(Protocol):
    """A table that offers its columns in Arrow's form, as those of Polars and PyArrow do."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


def as_pandas(source: _Other) -> pd.DataFrame | _Other:
    """Convert a table of Polars or PyArrow, and give anything else back as it is."""
    if type(source).__module__.partition(".")[0] not in ("polars", "pyarrow", "narwhals"):
        return source
    import narwhals.stable.v2 as narwhals

    native: object = source
    if type(source).__name__ == "RecordBatch":
        native = narwhals.from_arrow(source, backend="pyarrow")
    frame = narwhals.from_native(native, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return source
    return pd.DataFrame({name: _column(frame[name]) for name in frame.columns}, index=pd.RangeIndex(len(frame)))


def _column(series: "Series[IntoSeries]") -> pd.Series:
    import narwhals.stable.v2 as narwhals

    kind = series.dtype
    if kind.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype="Int64" if kind.is_signed_integer() else "UInt64")
    if kind.is_integer() or kind.is_float():
        return pd.Series(series.to_numpy())
    values = pd.Series(series.to_list(), dtype=object)
    if isinstance(kind, narwhals.Enum):
        return values.astype(pd.CategoricalDtype(list(kind.categories)))
    if kind != narwhals.Categorical:
        return values
    if series.implementation.is_pyarrow():
        return values.astype(pd.CategoricalDtype(series.cat.get_categories().drop_nulls().to_list()))
    # Polars keeps no order for such categories, so they are sorted as text is.
    return values.astype("category")
