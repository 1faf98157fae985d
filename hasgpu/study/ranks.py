"""Sharing jobs among the processes that torchrun starts. They meet in its key-value store."""

import contextlib
import datetime
import json
import os
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import torch.distributed

from hasgpu.errors import InputError

Item = TypeVar("Item")


class Ranks:
    """Rank 0 owns the folder and the terminal. A process on its own is rank 0 of 1."""

    def __init__(self) -> None:
        launched = "MASTER_ADDR" in os.environ and "LOCAL_RANK" in os.environ
        self.size = int(os.environ.get("WORLD_SIZE", 1)) if launched else 1
        self.rank, self.local_rank, self.local_size = 0, 0, 1
        self._store: torch.distributed.Store = torch.distributed.HashStore()
        if self.size > 1:
            self.local_rank, self.local_size = int(os.environ["LOCAL_RANK"]), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
            store, self.rank, _ = next(torch.distributed.rendezvous("env://", timeout=datetime.timedelta(days=1)))
            # Each job of a multirun, and each restart, has keys of its own.
            scope = f"hasgpu/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
            self._store = torch.distributed.PrefixStore(f"{scope}/{store.add(f'{scope}/jobs/{self.rank}', 1)}", store)

    def send(self, plan: dict[str, Any] | None) -> None:
        """From rank 0; None if it gave up."""
        self._store.set("plan", json.dumps(plan))

    def receive(self) -> dict[str, Any] | None:
        plan: dict[str, Any] | None = json.loads(self._store.get("plan"))
        return plan

    def claim(self, items: Iterable[Item]) -> Iterator[Item]:
        """Every rank goes through the same items, and each item goes to the first rank that is free."""
        mine = self._store.add("claimed", 1) - 1
        for number, item in enumerate(items):
            if number == mine:
                yield item
                mine = self._store.add("claimed", 1) - 1

    def count(self, name: str, amount: int = 0) -> int:
        return self._store.add(name, amount)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Tells rank 0 how this rank ended."""
        try:
            yield
        except BaseException as error:
            self._store.set("failure", f"rank {self.rank}: {error}")
            raise
        self.count("finished", 1)

    def wait_for_all(self) -> None:
        while self.count("finished") < self.size:
            if self._store.check(["failure"]):
                raise InputError(self._store.get("failure").decode())
            time.sleep(0.2)

    def note(self, text: str) -> None:
        self._store.set(f"note/{self.rank}", text)

    def notes(self) -> str:
        """What the ranks noted, without repeats."""
        return "; ".join(dict.fromkeys(self._store.get(f"note/{rank}").decode() for rank in range(self.size)))
