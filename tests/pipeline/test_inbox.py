"""When a file counts as arrived. The clock is the test's own."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest
from small_project import Project, claims

from prefect_reliability.pipeline import inbox
from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.schemas.config import load_config


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, top="settle_seconds = 10", filled=False)


def arrived(arrivals, now):
    files = arrivals.settled(now)
    arrivals.announced(files)
    return [path.name for _, path in files]


def test_a_file_arrives_once_when_it_stops_growing_and_again_when_it_changes(project):
    arrivals = inbox.Arrivals(load_config(project.file))
    project.add_units("units.csv", "A")
    project.deliver(".hidden.csv", [])
    for now, rows in [(0, 1), (9, 2), (18, 3)]:
        project.deliver("a.csv", claims("A", rows))
        assert arrived(arrivals, now) == []
    assert [arrived(arrivals, now) for now in (27, 28, 100)] == [[], ["a.csv"], []]
    project.deliver("a.csv", claims("A", 4))
    assert [arrived(arrivals, now) for now in (101, 111)] == [[], ["a.csv"]]


def test_a_burst_arrives_together_but_a_trickle_holds_nothing_back_for_long(project):
    arrivals, found = inbox.Arrivals(load_config(project.file)), {}
    for now in range(0, 140, 5):
        if now <= 120:
            project.deliver(f"{now:03}.csv", [])
        if files := arrived(arrivals, now):
            found[now] = len(files)
    assert found == {120: 23, 130: 2}


def test_a_file_is_offered_until_it_has_been_announced(project):
    arrivals = inbox.Arrivals(load_config(project.file))
    path = project.deliver("a.csv", [])
    assert [arrivals.settled(now) for now in (0, 10, 20)] == [[], [("claims", path)], [("claims", path)]]


def test_only_files_that_landed_since_the_last_run_arrive_at_start(tmp_path):
    project = Project(tmp_path)
    project.run()
    project.deliver("while-down.csv", [])
    arrivals = inbox.Arrivals(load_config(project.file))
    assert [arrived(arrivals, now) for now in (0, 5)] == [[], ["while-down.csv"]]


def test_a_run_waits_for_as_long_as_a_file_grows(project, monkeypatch):
    project.deliver("a.csv", [])
    pauses = []

    def grow(seconds):
        pauses.append(seconds)
        if len(pauses) < 3:
            project.deliver("a.csv", claims("A", len(pauses)))

    monkeypatch.setattr(inbox.time, "sleep", grow)
    inbox.wait_until_still(load_config(project.file))
    assert pauses == [10, 10, 10]


@pytest.fixture
def unprivileged():
    """A project, and a way to ingest it as a user for whom permissions hold. They do not for root."""
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder))
        ingest_sources(load_config(project.file))

        def refused(closed, mode, pattern):
            project.file.write_text(re.sub(r"inbox/claims[^\"]*", pattern, project.file.read_text()))
            for path in (project.folder, *project.folder.rglob("*")) if os.geteuid() == 0 else ():
                shutil.chown(path, "nobody")
            config, user = load_config(project.file), os.geteuid()
            (project.folder / closed).chmod(mode)
            os.seteuid(project.folder.stat().st_uid)
            try:
                return ingest_sources(config).refused
            finally:
                os.seteuid(user)
                (project.folder / closed).chmod(0o700)

        yield project, refused


def test_a_folder_that_cannot_be_read_is_named(unprivileged):
    project, refused = unprivileged
    for folder in ("north", "lost+found"):
        (project.folder / "inbox" / "claims" / folder).mkdir()
    (project.folder / "inbox/claims/north/more.csv").write_text("")
    for closed, mode, pattern in [
        ("inbox/claims/north", 0o000, "inbox/claims/**/*.csv"),
        ("inbox/claims/north", 0o444, "inbox/claims/*/more.csv"),
        ("inbox/claims", 0o000, "inbox/claims"),
        ("inbox/claims", 0o111, "inbox/claims/*"),
        ("inbox/claims", 0o000, "inbox/claims/first.csv"),
    ]:
        assert refused(closed, mode, pattern)["claims"].startswith(f"Cannot read the folder {closed}: ")
    assert refused("inbox/claims/north", 0o000, "inbox/claims/*") == {}
    (project.folder / "inbox/claims/north/more.csv").unlink()
    assert refused("inbox/claims/lost+found", 0o000, "inbox/claims/**") == {}


@pytest.mark.parametrize("as_url", [False, True])
def test_an_inbox_that_is_gone_is_refused_until_it_is_back(tmp_path, as_url):
    file = Project(tmp_path).file
    if as_url:
        file.write_text(file.read_text().replace("inbox/claims", (tmp_path / "inbox/claims").as_uri()))
    config = load_config(file)
    assert config.sources["claims"].path.startswith("file://") == as_url
    ingest_sources(config)
    shutil.rmtree(tmp_path / "inbox" / "claims")
    assert ingest_sources(config).refused["claims"].startswith("There is no folder inbox/claims.")
    (tmp_path / "inbox" / "claims").mkdir()
    assert ingest_sources(config).refused == {}
