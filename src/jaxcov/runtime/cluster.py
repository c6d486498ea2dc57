"""Runs work on a Dask cluster. Neither this module nor what it sends to workers imports JAX."""

import itertools
import logging
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from jaxcov.errors import JaxcovError, current_spelling, option, spelling_options
from jaxcov.runtime.cards import leave_room

if TYPE_CHECKING:
    from distributed import Client, Future

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_PATIENCE = 5.0  # seconds without a result before we look at whether there are workers
_THIS_PROCESS = uuid.uuid4().hex
_log = logging.getLogger("jaxcov")


def map_on_cluster(
    client: object, work: Callable[[_Item], _Value], items: Iterable[_Item]
) -> Generator[_Value, None, None]:
    """Yield `work(item)` in order, with about two items in flight for each worker thread.

    `client` is a Dask client, a cluster or a scheduler's address. `work` is sent only once, so it
    may be a `functools.partial` that holds data. Closing the iterator cancels the rest.
    """
    return _results(client, work, items, in_order=True, spare=2)


def as_finished_on_cluster(
    client: object, work: Callable[[_Item], _Value], items: Iterable[_Item]
) -> Generator[_Value, None, None]:
    """Yield small results in any order. The long queue makes an adaptive cluster grow."""
    return _results(client, work, items, in_order=False, spare=256)


def is_closed(client: object) -> bool:
    # A client's status is text, and a cluster's an enum. An address has none.
    status = getattr(client, "status", None)
    return getattr(status, "name", status) == "closed"


def _results(
    given: object,
    work: Callable[[_Item], _Value],
    items: Iterable[_Item],
    in_order: bool,
    spare: int,
) -> Generator[_Value, None, None]:
    """Keep two items in flight for each worker thread, and `spare` more."""
    with _connected(given) as client:
        job = uuid.uuid4().hex
        spelling = current_spelling()
        # A task, not scattered data: the scheduler can then rebuild it when a worker dies.
        shared = client.submit(_deliver, _Parcel(work), key=f"jaxcov-data-{job}")
        futures = (
            client.submit(_run, shared, _Parcel(item), _Parcel(spelling), key=f"jaxcov-{job}-{i}")
            for i, item in enumerate(items)
        )
        flying: list[Future] = []
        try:
            while True:
                threads = sum(client.nthreads().values())
                room = 2 * threads + spare - len(flying)
                flying.extend(itertools.islice(futures, max(room, 0)))
                if not flying:
                    return
                awaited = flying[:1] if in_order else flying
                for future in _wait(client, awaited):
                    flying.remove(future)
                    yield future.result()
        finally:
            if client.status == "running":
                client.cancel([*flying, shared])


def _wait(client: "Client", futures: list["Future"]) -> set["Future"]:
    """Return those that finish first. Workers may be in a queue, so it is no error to have none."""
    from distributed import wait

    said = False
    while True:
        try:
            with client.as_current():
                return wait(futures, timeout=_PATIENCE, return_when="FIRST_COMPLETED").done
        except TimeoutError:
            if not said and client.status == "running" and not client.nthreads():
                said = True
                _log.warning(
                    "The Dask scheduler at %s has no workers. Waiting for one to join.",
                    client.scheduler.address,
                )


@contextmanager
def _connected(given: object) -> Iterator["Client"]:
    """Yield a client, and close it afterwards if we opened it. Dask's failures become ours."""
    try:
        import distributed
    except ImportError as error:
        raise JaxcovError('Clusters need Dask. Install it: pip install ".[cluster]".') from error
    with ExitStack() as stack:
        if isinstance(given, distributed.Client):
            client = given
        else:
            client = stack.enter_context(_new_client(given))
        if client.status != "running":
            raise JaxcovError("This Dask client is not connected. Open a new one.")
        try:
            yield client
        except distributed.KilledWorker as error:
            raise JaxcovError(
                "One part of this job ended every Dask worker that tried it, most often for lack "
                "of memory. Give the workers more memory or fewer threads, or use a smaller "
                f"{option('chunk_size')}. Their logs hold the cause."
            ) from error
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise JaxcovError(
                "The Dask scheduler went away or cancelled this job. Restart the cluster and run "
                "the job again; with a checkpoint it resumes."
            ) from error


def _new_client(given: object) -> "Client":
    """Connect to a cluster, or to a scheduler's address."""
    from distributed import Client

    address = getattr(given, "scheduler_address", given)
    if not isinstance(address, str) or not address:
        raise JaxcovError(
            f"{option('client')} takes a Dask client, a cluster or a scheduler's address, "
            f"not {given!r}."
        )
    try:
        return Client(given, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise JaxcovError(
            f"No Dask scheduler answers at {address}. Start one, or check the address."
        ) from error


class _Parcel:
    """Hides its content from Dask, which would otherwise look inside it for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __reduce__(self) -> tuple:
        return _arrive, (_THIS_PROCESS,), {"content": self.content}


def _arrive(sender: str) -> _Parcel:
    """Prepare a worker or a scheduler before the content is unpickled, which may start JAX."""
    if sender != _THIS_PROCESS:
        leave_room()
    return _Parcel(None)


def _deliver(parcel: _Parcel) -> _Parcel:
    return parcel


def _run(work: _Parcel, item: _Parcel, spelling: _Parcel) -> object:
    with spelling_options(spelling.content):
        return work.content(item.content)
