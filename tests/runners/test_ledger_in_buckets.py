"""Ledgers in gs:// and s3://, against emulators on loopback."""

import os
import threading

import pytest

import beam_partition as bp
from beam_partition.cli.main import main
from beam_partition.inputs.files import storage
from beam_partition.privacy.budgets import ledger_file
from beam_partition.privacy.budgets.shares import record
from tests import ledger_races


@pytest.fixture
def atomic_s3(s3, monkeypatch):
    """S3 checks a write's condition and stores the object in one step. The emulator's threads need a lock."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication as Application

    lock, respond = threading.Lock(), Application.__call__

    def one_at_a_time(*request):
        with lock:
            return list(respond(*request))

    monkeypatch.setattr(Application, "__call__", one_at_a_time)
    return s3


@pytest.fixture
def conditional_gcs(gcs, monkeypatch):
    """The emulator ignores conditions, so the client's uploads get the check that Cloud Storage documents."""
    from google.api_core.exceptions import PreconditionFailed
    from google.cloud.storage import Blob

    upload, download, generations = Blob.upload_from_string, Blob.download_as_bytes, {}

    def checked_upload(blob, *content, if_generation_match):
        if if_generation_match != generations.get(blob.name, 0):
            raise PreconditionFailed("the generation does not match")
        upload(blob, *content)
        generations[blob.name] = if_generation_match + 1

    def noting_download(blob):
        data = download(blob)
        blob._properties["generation"] = generations[blob.name]
        return data

    monkeypatch.setattr(Blob, "upload_from_string", checked_upload)
    monkeypatch.setattr(Blob, "download_as_bytes", noting_download)
    return gcs


@pytest.mark.parametrize(
    "check", [ledger_races.assert_never_overspent, ledger_races.assert_no_period_is_spent_twice]
)
def test_many_runs_at_once_of_which_some_are_killed(check, atomic_s3, tmp_path):
    check(f"{atomic_s3}/books/ledger", tmp_path)


@pytest.mark.parametrize("service", ["s3", "conditional_gcs"])
def test_a_run_that_spends_between_anothers_read_and_write_is_seen(service, request, monkeypatch, capsys):
    path = f"{request.getfixturevalue(service)}/ledger"
    replace, rivals = ledger_file._BucketFile.replace, []

    def overtaken(*given):
        if rivals:
            bp.SharedBudget(1, 1e-5, ledger=path).share(rivals.pop()).spend()
        return replace(*given)

    monkeypatch.setattr(ledger_file._BucketFile, "replace", overtaken)
    rivals.append(0.25)  # As the ledger is created.
    bp.SharedBudget(1, 1e-5, ledger=path).share(0.25).spend()
    rivals.append(0.25)
    with pytest.raises(ValueError, match="overspent"):
        bp.SharedBudget(1, 1e-5, ledger=f"{path}/").share(0.5).spend()
    assert main(["ledger", path]) == 0
    assert "Left: 25%" in capsys.readouterr().out


def test_storage_that_ignores_conditions_is_refused(gcs):
    with pytest.raises(OSError, match="ignores conditional writes"):
        bp.SharedBudget(1, 1e-5, ledger=f"{gcs}/ledger").share(0.5).spend()


def test_a_retry_does_not_get_around_that_refusal(s3, monkeypatch):
    def put_anyway(_, client, bucket, name, old, data):
        client.put_object(Bucket=bucket, Key=name, Body=data)

    monkeypatch.setattr(ledger_file._S3File, "_put", put_anyway)
    share = bp.SharedBudget(1, 1e-5, ledger=f"{s3}/ledger").share(0.5)
    for _ in range(2):
        with pytest.raises(OSError, match="ignores conditional writes"):
            record(share, "the id of a step that is retried")


def test_a_write_that_times_out_after_it_is_stored_is_charged_once_and_goes_on(s3, monkeypatch):
    put = ledger_file._S3File._put

    def put_and_time_out(*given):
        put(*given)
        raise TimeoutError

    monkeypatch.setattr(ledger_file._S3File, "_put", put_and_time_out)
    total = bp.SharedBudget(1, 1e-5, ledger=f"{s3}/ledger")
    total.share(0.75).spend()
    assert total.remaining == 0.25


def test_a_damaged_ledger_and_a_missing_bucket_are_refused(s3):
    with storage.create(f"{s3}/ledger") as file:
        file.write(b"{")
    with pytest.raises(ValueError, match="is damaged"):
        bp.SharedBudget(1, 1e-5, ledger=f"{s3}/ledger").share(0.5).spend()
    with pytest.raises(OSError, match="cannot write the ledger"):
        bp.SharedBudget(1, 1e-5, ledger=f"{s3}-typo/ledger").share(0.5).spend()


def test_beams_options_for_the_bucket_apply_to_the_ledger(s3, tmp_path, monkeypatch, capsys):
    endpoint = f"--s3_endpoint_url={os.environ['AWS_ENDPOINT_URL']}"
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setattr("apache_beam.io.filesystems.FileSystems._pipeline_options", None)
    (tmp_path / "in.csv").write_text("user,key\n1,a\n")
    job = f"select {tmp_path}/in.csv --user user --key key --epsilon 1 --delta 1e-5"
    job += f" --output {tmp_path}/keys.txt"
    assert main([*job.split(), "--period=2/3", f"--ledger={s3}/ledger", endpoint]) == 0
    assert main(["ledger", f"{s3}/ledger", endpoint]) == 0
    assert "Periods left: 1, 3." in capsys.readouterr().out
