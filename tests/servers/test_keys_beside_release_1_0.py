"""Release 1.0 would drop a service's newer keys, so it must not host it."""

import pytest
from pydantic import ValidationError

from overlane.errors import RefusedError
from overlane.model.catalog import Service
from overlane.model.revision_label import REVISION_LABEL
from overlane.model.versions import History, Versions, difference
from tests.hosting.rig import ask, server
from tests.release import RELEASE_1_0, python_path_of
from tests.support import declare, eventually, open_lane

SECRET = server() | {"secrets": {"VERSION": "password"}}


async def test_it_is_an_ingress_but_no_host(processes, tmp_path, monkeypatch):
    (folder := tmp_path / "secrets").mkdir()
    (folder / "password").write_text("hunter2")
    new = await processes.start("new", drivers=["process"], secrets_dir=str(folder))
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
        old = await processes.start("old", drivers=["process"])
    await processes.settled(strict=False)

    async def labels(agent):
        return [name for member in await agent.api.get("/v1/members") for name in member["labels"]]

    await declare(new, "s", run=SECRET, min_instances=2)
    await eventually(lambda: labels(old), [REVISION_LABEL].__eq__)
    await eventually(lambda: old.api.get("/v1/services"))
    lane = await open_lane(old, "s")
    assert (lane["node"], (await ask(lane["address"]))[0]) == ("new", "hunter2")
    service = await new.api.get("/v1/services/s")
    assert (service["requires"], await labels(new)) == ({}, [])

    await new.api.request("DELETE", "/v1/services/s")
    await eventually(lambda: labels(old), [].__eq__)
    await declare(new, "s", run=SECRET)
    await eventually(lambda: old.api.get("/v1/services"))
    await new.stop()
    with pytest.raises(RefusedError) as refusal:
        await open_lane(old, "s")
    assert REVISION_LABEL in refusal.value.reasons["old"]


def test_it_is_not_counted_on_for_the_last_good_version_either():
    good, declared = Service(name="s", run=server()), Service(name="s", run=SECRET)
    history = History(before=difference(declared, good), canary=True, held=True)
    in_force = Versions(declared, history, 1, "failed").in_force
    assert (in_force.run, in_force.revision) == (good.run, declared.revision)


def test_the_label_must_fit_and_is_not_the_users():
    full = {str(number): "x" for number in range(64)}
    assert Service(name="s", run=server() | {"stop_s": 9}, requires=full).revision == 1
    with pytest.raises(ValidationError, match="at most 63 labels"):
        Service(name="s", run=SECRET, requires=full)
    with pytest.raises(ValidationError, match="the agents' own"):
        Service(name="s", run=server(), requires={REVISION_LABEL: "true"})
