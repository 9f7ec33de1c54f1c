"""Reaching a cluster, checking that it can run a job, and its failures as one error."""

import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING

import dask

from daskcal.errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 5
_USUAL_WAIT_SECONDS = 30
_TLS_VARIABLES = {
    "ca_file": "DASK_DISTRIBUTED__COMM__TLS__CA_FILE",
    "cert": "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT",
    "key": "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY",
}


def active_client() -> "Client | None":
    if "distributed" not in sys.modules:  # then there is none, and the import is slow
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _check_certificates(address: str) -> None:
    """Dask loads them for every address, and its errors name neither the setting nor the file."""
    from distributed.security import Security

    security = Security()
    given = security.get_tls_config_for_role("client")
    missing = [_TLS_VARIABLES[name] for name in ("ca_file", "cert") if not given[name]]
    if missing and address.startswith("tls://"):
        raise ClusterError(
            f"a tls:// address needs certificates; set {' and '.join(missing)}, "
            f"and {_TLS_VARIABLES['key']} if the key has a file of its own"
        )
    try:
        security.get_connection_args("client")
    except OSError as error:
        for name, variable in _TLS_VARIABLES.items():
            is_path = given[name] and "\n" not in given[name]  # or else the secret itself
            if is_path and not os.access(given[name], os.R_OK):
                raise ClusterError(f"{variable} is {given[name]}, which cannot be read") from error
        raise ClusterError(
            f"the TLS certificates do not load: {error}. {', '.join(_TLS_VARIABLES.values())} must name PEM files, "
            "and the key must be that of the certificate"
        ) from error


def _was_answered(error: BaseException) -> bool:
    """Whether something took the connection and then broke it off. Where nothing listens, Dask times out."""
    from distributed.comm import CommClosedError

    spoke_plainly = "cannot convert to SSL" in str(error)  # Tornado's ValueError, if the other side speaks first
    return spoke_plainly or isinstance(error, CommClosedError)


def _why_unreachable(address: str, error: Exception) -> str:
    if not _was_answered(error):
        return f"no Dask scheduler answers at {address}; check the address and that it runs"
    if address.startswith("tls://"):
        return (
            f"the TLS handshake with {address} failed; the scheduler must use TLS too, and its certificate and "
            f"the client's must be in date and signed by the authority in {_TLS_VARIABLES['ca_file']}"
        )
    return f"{address} closed the connection; if it is a Dask scheduler that uses TLS, begin the address with tls://"


def connect(address: str) -> "Client":
    from distributed import Client

    _check_certificates(address)
    scheme, separator, place = address.rpartition("://")
    public = scheme + separator + place.rpartition("@")[2]
    if dask.config.get("distributed.comm.require-encryption") and scheme == "tcp":
        raise ClusterError(f"Dask's settings require encryption, which {public} lacks; begin the address with tls://")
    earlier = active_client()
    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        failed = active_client()
        if failed is not None and failed is not earlier:  # after a ValueError, it would get all later jobs
            failed.close()
        raise ClusterError(_why_unreachable(public, error)) from error


def check_workers(paths: Iterable[str] = ()) -> None:
    """Every worker must have this process's versions, and see `paths`. The probes need no daskcal on the worker."""
    client = active_client()
    if client is None:
        return
    wait = dask.config.get("daskcal.worker-wait-seconds", _USUAL_WAIT_SECONDS)
    try:
        client.wait_for_workers(1, timeout=wait)
    except TimeoutError:
        raise ClusterError(f"no worker has joined the scheduler in {wait} s; start one with `dask worker`") from None
    for package in ("daskcal", "dask"):
        for worker, found in client.run(version, package, on_error="return").items():
            has_died = isinstance(found, OSError)
            if not has_died and found != version(package):
                theirs = found if isinstance(found, str) else "missing"
                raise ClusterError(
                    f"{package} is {theirs} on worker {worker} and {version(package)} here; install the same"
                )
    for path in paths:
        seen = client.run(os.path.exists, path, on_error="ignore")
        blind = [worker for worker in seen if not seen[worker]]
        if blind:
            raise ClusterError(
                f"worker {blind[0]} cannot see {path}; use a shared file system, mounted at the same path"
            )


@contextmanager
def cluster_failures() -> Iterator[None]:
    try:
        yield
    except (Exception, CancelledError) as error:
        if "distributed" not in sys.modules:
            raise
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError
        from distributed.comm import CommClosedError

        if isinstance(error, KilledWorker):
            raise ClusterError(
                f"workers keep dying in task {error.task}; give a smaller --memory, and --resume"
            ) from error
        if isinstance(error, CommClosedError | FutureCancelledError | CancelledError):
            raise ClusterError("the scheduler was lost; start it again, and pass --resume") from error
        raise
