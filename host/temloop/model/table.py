"""Arrays of records that compiled and plain code share, with fields that the type checker knows."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol, Self, TypeVar, cast, get_type_hints, overload

import numpy as np
from numpy.typing import NDArray

from temloop.model.records import Floats, Ints, Mask

Record = TypeVar("Record")


class Table(Protocol[Record]):
    """A structured NumPy array. A number gives one record, and a field's name gives its column."""

    @overload
    def __getitem__(self, key: int, /) -> Record: ...
    @overload
    def __getitem__(self, key: str, /) -> NDArray[Any]: ...
    @overload
    def __getitem__(self, key: slice | Ints | Mask, /) -> Self: ...
    def __setitem__(
        self, key: int | str | slice, value: Record | Self | Floats | Ints | Mask | float, /
    ) -> None: ...
    def __iter__(self) -> Iterator[Record]: ...
    def __len__(self) -> int: ...
    def __array__(self) -> NDArray[Any]: ...
    def copy(self) -> Self: ...


class _Maker(Protocol):
    def __call__(self, count: int, kind: np.dtype[Any], /) -> Table[Any]: ...


# NumPy's own functions, which compiled code knows, with the type that their results have here.
blank, unfilled = cast(_Maker, np.zeros), cast(_Maker, np.empty)


def record_type(fields: type) -> np.dtype[Any]:
    """The NumPy type of a class's annotations."""
    return np.dtype((np.record, np.dtype(list(get_type_hints(fields).items()), align=True)))


def joined(tables: Iterable[Table[Record]]) -> Table[Record]:
    """Copied as bytes, which is several times faster than NumPy's copy of each field."""
    arrays = [np.ascontiguousarray(table) for table in tables]
    return cast(
        Table[Record], np.concatenate([array.view(np.uint8) for array in arrays]).view(arrays[0].dtype)
    )
