"""Sequences that hold a large file in about its own size. Python's lists take ten times that."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, TypeVar

BLOCK = 128

Item = TypeVar("Item")


class Packed(Sequence[Item]):
    """A list that only grows, and keeps each full block of its items as bytes."""

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self._blocks: list[bytes] = []
        self._tail: list[Item] = []
        self._opened: tuple[int, list[Item]] = -1, []
        self.extend(items)

    def append(self, item: Item) -> None:
        self._tail.append(item)
        self._pack_if_full()

    def extend(self, items: Iterable[Item]) -> None:
        rest = iter(items)
        while more := list(islice(rest, BLOCK - len(self._tail))):
            self._tail += more
            self._pack_if_full()

    def __len__(self) -> int:
        return len(self._blocks) * BLOCK + len(self._tail)

    def __iter__(self) -> Iterator[Item]:
        return chain(chain.from_iterable(map(pickle.loads, self._blocks)), self._tail)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        block, within = divmod(index if index >= 0 else index + len(self), BLOCK)
        if block == len(self._blocks):
            return self._tail[within]
        if self._opened[0] != block:
            self._opened = block, pickle.loads(self._blocks[block])
        return self._opened[1][within]

    def _pack_if_full(self) -> None:
        if len(self._tail) == BLOCK:
            self._blocks.append(pickle.dumps(self._tail))
            self._tail = []


class Computed(Sequence[Item]):
    """Items that are worked out from their index whenever they are asked for."""

    def __init__(self, length: int, item_at: Callable[[int], Item]) -> None:
        self._indices, self._item_at = range(length), item_at

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Item]:
        return map(self._item_at, self._indices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(map(self._item_at, self._indices[index]))
        return self._item_at(self._indices[index])


def mapped(change: Callable[[Any], Item], items: Sequence[Any]) -> Sequence[Item]:
    return Computed(len(items), lambda at: change(items[at]))
