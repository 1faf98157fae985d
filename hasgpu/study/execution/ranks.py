"""Sharing jobs among the processes that torchrun starts. They meet in its key-value store."""

import contextlib
import datetime
import json
import os
import threading
import time
import traceback
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from hasgpu.errors import InputError

Item = TypeVar("Item")


class _OwnStore:
    """What a process on its own needs of torch's store, which not every build of torch has."""

    def __init__(self) -> None:
        self._texts: dict[str, str] = {}
        self._counts: Counter[str] = Counter()
        self._lock = threading.Lock()

    def set(self, key: str, text: str) -> None:
        self._texts[key] = text

    def get(self, key: str) -> bytes:
        return self._texts[key].encode()

    def check(self, keys: list[str]) -> bool:
        return all(key in self._texts for key in keys)

    def add(self, key: str, amount: int) -> int:
        with self._lock:
            self._counts[key] += amount
            return self._counts[key]


def _meet() -> tuple[Any, int]:
    """The store of all ranks, and this one's number."""
    import torch.distributed

    store, rank, _ = next(torch.distributed.rendezvous("env://", timeout=datetime.timedelta(days=1)))
    # Each job of a multirun, and each restart, has keys of its own.
    scope = f"hasgpu/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    job = store.add(f"{scope}/jobs/{rank}", 1)
    return torch.distributed.PrefixStore(f"{scope}/{job}", store), rank


class Ranks:
    """Rank 0 owns the folder and the terminal. A process on its own is rank 0 of 1."""

    def __init__(self) -> None:
        launched = "MASTER_ADDR" in os.environ and "LOCAL_RANK" in os.environ
        self.size = int(os.environ.get("WORLD_SIZE", 1)) if launched else 1
        self.rank, self.local_rank, self.local_size = 0, 0, 1
        self._store: Any = _OwnStore()
        if self.size > 1:
            self.local_rank, self.local_size = int(os.environ["LOCAL_RANK"]), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
            self._store, self.rank = _meet()

    def send(self, plan: dict[str, Any] | None) -> None:
        """From rank 0; None if it gave up."""
        self._store.set("plan", json.dumps(plan))

    def receive(self) -> dict[str, Any] | None:
        plan: dict[str, Any] | None = json.loads(self._store.get("plan"))
        return plan

    def claim(self, name: str, items: Iterable[Item]) -> Iterator[Item]:
        """Every rank goes through the same items, and each item goes to the first rank that asks for one."""
        mine = self.count(f"claimed/{name}", 1) - 1
        for number, item in enumerate(items):
            if number == mine:
                yield item
                mine = self.count(f"claimed/{name}", 1) - 1

    def count(self, name: str, amount: int = 0) -> int:
        return int(self._store.add(name, amount))

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Tells rank 0 how this rank ended."""
        try:
            yield
        except InputError as error:
            self._store.set("refusal", f"rank {self.rank}: {error}")
            raise
        except BaseException:
            self._store.set("fault", f"Rank {self.rank} has failed.\n{traceback.format_exc()}")
            raise
        self.count("finished", 1)

    def wait_for_all(self) -> None:
        while self.count("finished") < self.size:
            for key, kind in (("refusal", InputError), ("fault", RuntimeError)):
                if self._store.check([key]):
                    raise kind(self._store.get(key).decode())
            time.sleep(0.2)

    def note(self, topic: str, texts: list[str]) -> None:
        self._store.set(f"{topic}/{self.rank}", json.dumps(texts))

    def notes(self, topic: str) -> list[str]:
        """What the ranks noted, without repeats."""
        each = (json.loads(self._store.get(f"{topic}/{rank}")) for rank in range(self.size))
        return list(dict.fromkeys(text for texts in each for text in texts))
