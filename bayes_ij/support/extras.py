"""Optional dependencies: importing them, and connecting to a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from bayes_ij.errors import InputError

CONNECT_SECONDS = 10.0


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra installs it. A broken installation is not hidden."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or package).partition(".")[0] != package:
            raise
        raise InputError(
            f"{purpose} needs {package}, which is not installed. Run: "
            f'pip install "bayes-ij[{extra}]" (in a checkout: pip install ".[{extra}]").'
        ) from error


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """A client that is Dask's default inside the block. The cluster keeps running after it."""
    if not address.strip():
        raise InputError("--scheduler is empty. Give the scheduler's address, as tcp://HOST:PORT.")
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running, and "
            "give its address as tcp://HOST:PORT."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"The Dask cluster at {address} has no workers. Start one: dask worker {address}"
            ) from error
        yield client
