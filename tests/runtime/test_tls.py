"""The TLS set-up of docs/clusters.md."""

import re
import subprocess
import sys

import dask
import pytest

import daskcal
from daskcal.cli.app import run
from daskcal.runtime.cluster import active_client, connect
from tests.support.algorithms import answer, assert_same
from tests.support.certificates import write_certificates
from tests.support.clusters import ONE_THREAD, ROOT, cluster, free_ports, tls_cluster
from tests.support.observations import small

OURS = ("ours/ca.pem", "ours/client.pem", "ours/client.key")


def with_files(files):
    keys = [f"distributed.comm.tls.{key}" for key in ("ca-file", "client.cert", "client.key")]
    return dask.config.set(dict(zip(keys, files, strict=True)))


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    small().write(folder / "obs.zarr")
    write_certificates(folder / "other")
    with tls_cluster(folder, write_certificates(folder / "ours")) as address:
        yield folder, address


def test_the_command_runs_with_the_variables_in_the_docs(secured):
    folder, address = secured
    variables = dict(re.findall(r"export (DASK_\w+)=(\S+)", (ROOT / "docs" / "clusters.md").read_text()))
    command = ["calibrate", folder / "obs.zarr", "-o", folder / "gains", "--scheduler", address]
    done = subprocess.run(
        [sys.executable, "-m", "daskcal", *command],
        cwd=folder / "ours",
        env=ONE_THREAD | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert_same(answer(folder / "gains"), answer(daskcal.calibrate(folder / "obs.zarr").compute()))


@pytest.mark.parametrize(
    ("scheme", "files", "message"),
    [
        ("tls", (None, None, None), "set DASK_DISTRIBUTED__COMM__TLS__CA_FILE and "),
        ("tls", ("ours/ca.pem", None, None), "set DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT"),
        ("tls", ("absent.pem", *OURS[1:]), "CA_FILE is absent.pem, which cannot be read"),
        ("tls", (*OURS[:2], None), "the key must be that of the certificate"),
        ("tls", (*OURS[:2], "other/client.key"), "the key must be that of the certificate"),
        ("tls", ("other/ca.pem", *OURS[1:]), "signed by the authority in"),
        ("tls", ("ours/ca.pem", "other/client.pem", "other/client.key"), "signed by the authority in"),
        ("tcp", (None, None, None), "begin the address with tls://"),
    ],
)
def test_a_client_without_the_right_certificates_is_told_why(secured, monkeypatch, capsys, scheme, files, message):
    folder, address = secured
    monkeypatch.chdir(folder)
    with with_files(files):
        assert run(["calibrate", "obs.zarr", "-o", "refused", "--scheduler", address.replace("tls", scheme)]) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "refused").exists()


def test_a_scheduler_without_tls_is_told_from_none_at_all(secured, monkeypatch):
    folder, _ = secured
    monkeypatch.chdir(folder)
    monkeypatch.setattr("daskcal.runtime.cluster._CONNECT_SECONDS", 2)
    with with_files(OURS), cluster(folder, workers=0) as plain:
        with pytest.raises(daskcal.ClusterError, match="the scheduler must use TLS too"):
            connect(plain.replace("tcp", "tls"))
        with pytest.raises(daskcal.ClusterError, match="no Dask scheduler answers"):
            connect(f"tls://127.0.0.1:{free_ports(1)[0]}")
        required = dask.config.set({"distributed.comm.require-encryption": True})
        with required, pytest.raises(daskcal.ClusterError, match="require encryption"):
            connect(plain)
    assert active_client() is None


def test_a_client_that_failed_to_connect_gets_no_later_job():
    with pytest.raises(daskcal.ClusterError, match="check the address"):
        connect("tcp://127.0.0.1:port")
    assert active_client() is None
