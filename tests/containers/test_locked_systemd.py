"""The unit and its drop-ins under a real systemd, in containers that stand for two hosts."""

import asyncio
import json
import secrets
import subprocess
import time
from contextlib import ExitStack, suppress

import pytest

from overlane.testbed.hosts import write_hosts
from tests.containers.project import IMAGE, run, wait_for

pytestmark = pytest.mark.timeout(1200)

HOST_IMAGE = "overlane:test-systemd"
# An empty sysinit.target keeps systemd from setting up a machine that is not its own.
DOCKERFILE = f"""
FROM {IMAGE}
USER 0
RUN test -x /lib/systemd/systemd || (apt-get update && apt-get install -y systemd)
RUN rm -rf /lib/systemd/system/*.wants /etc/systemd/system/*.wants
"""
BOOT = """
for each in $(grep -o ' /sys/fs/cgroup[^ ]*' /proc/mounts); do mount -o remount,bind,rw $each; done
umount /var/lib/overlane && rmdir /var/lib/overlane && mount --make-rshared /
exec env -i container=docker /lib/systemd/systemd --unit=systemd-journald.service
"""
# As in docs/guides/deploy.md.
INSTALL = """
install -D -m 0644 -t /etc/overlane /fleet/agent.yaml
install -m 0644 /fleet/overlane.service /etc/systemd/system/
install -D -m 0644 -t /etc/systemd/system/overlane.service.d /fleet/overlane.service.d/*
systemctl daemon-reload
"""
HOSTS = "[{name: paris, address: paris, operator_key_file: op.key}, {name: oslo, address: oslo}]"


class Host:
    def __init__(self, id):
        self.id = id

    def sh(self, script, **options):
        return run("docker", "exec", "-i", "-w", "/", self.id, "sh", "-ec", script, **options)

    def install(self, folder):
        self.sh("rm -rf /fleet")
        run("docker", "cp", folder, f"{self.id}:/fleet")
        self.sh(INSTALL)

    def unit(self, name):
        return self.sh(f"systemctl show overlane --value --property {name}")

    async def until(self, script, holds=bool):
        async def ask():
            with suppress(AssertionError):
                return await asyncio.to_thread(self.sh, script)

        try:
            return await wait_for(ask, lambda out: out is not None and holds(out))
        except Exception as error:
            error.add_note(self.sh("journalctl -n 40 || true"))
            raise

    async def sees(self, *names):
        await self.until(
            "overlane members --json",
            lambda out: {m["name"] for m in json.loads(out) if m["status"] == "alive"} == {*names},
        )


@pytest.fixture
async def hosts(clone):
    build = ["docker", "build", "--force-rm", "-t", HOST_IMAGE, "-"]
    if subprocess.run(build, input=DOCKERFILE, text=True, capture_output=True).returncode:
        pytest.skip("the base image has no systemd, and apt-get cannot install it")
    with ExitStack() as stack:
        stack.callback(run, "docker", "rmi", HOST_IMAGE)
        network = run("docker", "network", "create", f"overlane-test-{secrets.token_hex(4)}")
        stack.callback(run, "docker", "network", "rm", network)
        started = []
        for name in ("paris", "oslo"):
            id = run(
                *("docker", "run", "-d", f"--network={network}", f"--network-alias={name}"),
                *("--cap-add=SYS_ADMIN", "--security-opt=apparmor=unconfined", "--tmpfs=/run"),
                *("--cgroupns=private", "--no-healthcheck", "--workdir=/", "--entrypoint=sh"),
                *(HOST_IMAGE, "-ec", BOOT),
            )
            stack.callback(run, "docker", "rm", "-fv", id)
            started.append(host := Host(id))
            await host.until("systemctl is-active systemd-journald")
        yield started


async def test_hosts_lock_join_by_invite_and_a_revoked_one_retries_slowly(hosts, tmp_path):
    paris, oslo = hosts
    (tmp_path / "hosts.yaml").write_text(HOSTS)
    paris.install(write_hosts(tmp_path / "hosts.yaml", tmp_path / "fleet").folders["paris"])
    paris.sh("install -m 0600 /fleet/key /etc/overlane/")
    paris.sh("umask 077; overlane keygen --operator >/etc/overlane/op.key")
    paris.sh("systemctl start overlane")
    await paris.sees("paris")
    paris.sh("overlane lock")

    folders = write_hosts(tmp_path / "hosts.yaml", tmp_path / "fleet", locked=True).folders
    paris.install(folders["paris"])
    paris.sh("rm /etc/overlane/key; systemctl restart overlane")
    await paris.sees("paris")

    def invite_oslo():
        keep = "install -D -m 0600 /dev/stdin /etc/credstore/overlane.invite"
        oslo.sh(keep, input=paris.sh("overlane invite oslo"))

    oslo.install(folders["oslo"])
    invite_oslo()
    oslo.sh("systemctl start overlane")
    await paris.sees("paris", "oslo")
    await oslo.until("grep certificate /var/lib/overlane/identity")
    oslo.sh("rm /etc/credstore/overlane.invite; systemctl restart overlane")
    await oslo.sees("paris", "oslo")
    with pytest.raises(AssertionError, match="Ask paris"):
        oslo.sh("overlane invite rome")

    async def seconds_until_restarted(cause):
        before, started_at = int(oslo.unit("NRestarts")), time.monotonic()
        cause()
        show = "systemctl show overlane --value --property NRestarts"
        await oslo.until(show, lambda out: int(out) > before)
        return time.monotonic() - started_at

    killed_s = await seconds_until_restarted(lambda: oslo.sh(f"kill -9 {oslo.unit('MainPID')}"))
    await oslo.sees("paris", "oslo")
    revoked_s = await seconds_until_restarted(lambda: paris.sh("overlane revoke oslo"))
    print(f"\nRestarted {killed_s:.1f} s after SIGKILL, and {revoked_s:.1f} s after a revocation")
    assert killed_s < 20 < 30 < revoked_s
    assert "an operator has revoked it" in oslo.sh("journalctl -u overlane")

    invite_oslo()
    await paris.sees("paris", "oslo")
