"""Two ways to run the Compose file's services from the image. `folder` stands for the checkout."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from tests import postgres
from tests.packaging.compose import COMPOSE, SERVICES
from tests.support import ROOT
from tests.testbed.commands import Background, private_machine
from tests.testbed.support import wait_until
from tollway.testbed.namespaces import entered

TOKEN = "secret"
_OWN_MOUNTS = ("proc", "proc"), ("sysfs", "sys")


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


class Docker:
    """A Compose project of its own, which publishes no port."""

    def __init__(self, folder):
        self._folder = folder
        self._environment = os.environ | {"TOLLWAY_TOKEN": TOKEN, "PGPASSWORD": "password"}
        self._environment.pop("SCENARIO", None)
        lines = ["services:"]
        for name in (name for name, service in SERVICES.items() if "build" in service):
            keys = ["build: !reset null", "ports: !reset []", "image: localhost/tollway"]
            lines += [f"  {name}:", *(f"    {key}" for key in keys)]
        (folder / "override.yaml").write_text("\n".join(lines))
        self._compose = ["docker", "compose", "--project-name", f"tollway-test-{os.getpid()}"]
        self._compose += ["--project-directory", folder, "--file", COMPOSE]
        self._compose += ["--file", folder / "override.yaml"]

    @staticmethod
    def build():
        subprocess.run(["docker", "build", "--tag", "localhost/tollway", ROOT], check=True)

    def up(self, service):
        self._ask("up", "--detach", "--wait", service)

    def run(self, service, *command):
        instead = ["--entrypoint", command[0], service, *command[1:]] if command else [service]
        return self._ask("run", "--rm", "-T", *instead)

    def execute(self, service, *command):
        return self._ask("exec", "-T", service, *command)

    def kill(self, service):
        self._ask("kill", service)

    def logs(self, service):
        return self._ask("logs", service)

    def close(self):
        self._ask("--profile", "standby", "--profile", "benchmark", "down", "--volumes")

    def _ask(self, *words):
        return output_of(*self._compose, *words, env=self._environment, stdin=subprocess.DEVNULL)


class Buildah:
    """Each service has the image's files, its volumes and a process table of its own.

    All share one private network, where each name is an address on loopback. The database is a
    private server of this machine's PostgreSQL.
    """

    def __init__(self, folder):
        self._folder, self._stack, self._started = folder, ExitStack(), {}
        machine = self._stack.enter_context(private_machine(folder))
        self._network = machine.sandbox.path("/proc/1/ns/net")
        described = json.loads(output_of("buildah", "inspect", "-t", "image", "localhost/tollway"))
        self._image = described["OCIv1"]["config"]
        self._variables, self._database = {"TOLLWAY_TOKEN": TOKEN}, None
        names = [name for name in SERVICES if name != "database"]
        hosts = [f"127.0.1.{at} {name}\n" for at, name in enumerate(names, 1)]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost database\n", *hosts]))

    @staticmethod
    def build():
        subprocess.run(["sh", "scripts/build-image.sh"], cwd=ROOT, check=True)

    def up(self, service):
        if service == "database":
            self._start_database()
            return
        for other in SERVICES[service].get("depends_on", ()):
            self.up(other)
        if service in self._started:
            return
        self._started[service] = started = self._start(service)

        def is_healthy():
            assert started.process.poll() is None, started.output
            _, *check = SERVICES[service].get("healthcheck", {"test": ["CMD", "true"]})["test"]
            with suppress(AssertionError):
                return self.execute(service, *check) is not None

        wait_until(is_healthy, seconds=300)

    def run(self, service, *command):
        started = self._start(service, *command)
        assert started.process.wait(1200) == 0, started.output
        return started.output

    def execute(self, service, *command):
        first = self._first_process(service)
        # Until then, its root is still this machine's.
        wait_until(lambda: not Path(f"/proc/{first}/root").samefile("/"))
        enter = ["nsenter", "--target", first, "--mount", "--net", "--pid"]
        return output_of(*enter, *self._inside(service), *command)

    def kill(self, service):
        os.kill(self._first_process(service), signal.SIGKILL)
        self._started.pop(service).process.wait(60)

    def logs(self, service):
        return self._started[service].output

    def close(self):
        self._stack.close()

    def _start(self, service, *command):
        container = output_of("buildah", "from", "--pull-never", "localhost/tollway").strip()
        self._stack.callback(output_of, "buildah", "rm", container)
        root = output_of("buildah", "mount", container).strip()
        mounts = [(self._folder / "hosts", "/etc/hosts", "ro"), (Path("/dev"), "/dev", "rw")]
        for volume in SERVICES[service]["volumes"]:
            source, target, *mode = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", volume).split(":")
            if not (self._folder / source).exists():
                (self._folder / source).mkdir()
            mounts.append((self._folder / source, target, *(mode or ["rw"])))
        steps = [["mount", "--bind", root, root], ["cd", root]]
        for source, target, mode in mounts:
            (point := Path(root + target)).parent.mkdir(exist_ok=True)
            point.touch() if source.is_file() else point.mkdir(exist_ok=True)
            steps.append(["mount", "--rbind", "-o", mode, str(source), str(point)])
        steps += [["mount", "-t", kind, kind, name] for kind, name in _OWN_MOUNTS]
        steps += [["pivot_root", ".", "."], ["umount", "--lazy", "."]]
        command = command or [*self._image["Entrypoint"], *SERVICES[service]["command"]]
        steps.append([*self._inside(service), *command])
        # The shell stays as the first process, as with `init: true`.
        script = " && ".join(map(shlex.join, steps)) + "; exit"
        unshare = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", script]
        with (log := self._folder / f"{container}.log").open("w") as file, entered(self._network):
            process = subprocess.Popen(unshare, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return Background(process, log)

    def _inside(self, service):
        """What gives a command the service's variables, folder and capabilities."""
        described = SERVICES[service]
        variables = [f"{name}={self._variables[name]}" for name in described.get("environment", ())]
        if "database" in described.get("depends_on", ()):
            variables.append(f"PGPORT={self._database.port}")
        dropped = [f"-{name.lower()}" for name in described.get("cap_drop", ())]
        added = [f"+{name.lower()}" for name in described.get("cap_add", ())]
        limit = ["setpriv", "--bounding-set", ",".join(dropped + added)] if dropped else []
        place = ["env", "-i", f"--chdir={self._image['WorkingDir']}", "HOME=/root"]
        return [*place, *self._image["Env"], *variables, *limit]

    def _first_process(self, service):
        pid = self._started[service].process.pid
        (first,) = output_of("ps", "-o", "pid=", "--ppid", pid).split()
        return int(first)

    def _start_database(self):
        if not self._database:
            with entered(self._network):
                self._database = self._stack.enter_context(postgres.running())
                postgres.sql(self._database.url("postgres"), "CREATE DATABASE tollway")
            self._variables["PGPASSWORD"] = self._database.password


@contextmanager
def containers(engine, folder):
    (folder / "examples").mkdir()
    shutil.copy(ROOT / "examples" / "network.yaml", folder / "examples")
    with closing(engine(folder)) as services:
        yield services
