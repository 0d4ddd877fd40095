"""Run the Dockerfile's steps in a clean Debian root, then use the result as a container is used.

For machines with no Docker engine. It needs root, debootstrap and util-linux, and builds the last
commit. Mounts are private to each command, so the folder can simply be removed afterwards.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from string import Template

CLONE = Path(__file__).resolve().parents[1]
STRANGER = "4321:4321"  # A user with no account in the image.

# Docker's defaults: a few devices, 64 MB of shared memory, and a /proc of the container's own.
ENTER = """
set -e
root=$1 volume=$2
shift 2
mount -t proc proc "$root/proc"
mount -t sysfs -o ro sysfs "$root/sys"
mount -t tmpfs -o mode=755 tmpfs "$root/dev"
for name in null zero full random urandom; do cp -a "/dev/$name" "$root/dev"; done
ln -s /proc/self/fd "$root/dev/fd"
mkdir "$root/dev/shm"
mount -t tmpfs -o size=64m,noexec shm "$root/dev/shm"
if [ -n "$volume" ]; then
    mount --bind "$volume" "$root/data"
    # What a container writes is gone for the next one. Start from the image's own HOME.
    home=$(mktemp -d "$root/tmp/home.XXXXXX")
    cp -a "$root/home/." "$home"
    mount --bind "$home" "$root/home"
fi
exec "$@"
"""


def instructions(dockerfile: Path) -> Iterator[tuple[str, str]]:
    """Each instruction's keyword and the rest of it, without comments and line breaks."""
    lines = [line for line in dockerfile.read_text().splitlines() if not line.startswith("#")]
    for line in "\n".join(lines).replace("\\\n", "").splitlines():
        if line.strip():
            keyword, rest = line.split(maxsplit=1)
            yield keyword, rest


@dataclass
class Image:
    """A root folder, and the settings that the instructions have made so far."""

    root: Path
    user: str = "0:0"
    folder: str = "/"
    stop_signal: int = signal.SIGTERM
    entry_point: list[str] = field(default_factory=list)
    default: list[str] = field(default_factory=list)
    variables: dict[str, str] = field(
        default_factory=lambda: {
            "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        }
    )

    def start(self, *command: str, user: str = "", volume: Path | str = "") -> subprocess.Popen:
        """Run the command as process 1. What is given back is its parent, outside the root."""
        return subprocess.Popen(
            [
                *("unshare", "--mount", "--pid", "--ipc", "--kill-child"),
                *("sh", "-c", ENTER, "enter", self.root, volume),
                *("chroot", f"--userspec={user or self.user}", "--groups=", self.root),
                *("env", "--ignore-environment", "--default-signal", "--chdir", self.folder),
                *map("=".join, self.variables.items()),
                *command,
            ],
            stdin=subprocess.DEVNULL,
        )

    def apply(self, keyword: str, rest: str, context: Path | None) -> None:
        """Follow one instruction. With no context, its files are taken to be there already."""
        match keyword:
            case "ENV":
                text = Template(rest).substitute(self.variables)
                self.variables |= dict(pair.split("=", 1) for pair in shlex.split(text))
            case "USER":
                self.user = rest
            case "STOPSIGNAL":
                self.stop_signal = signal.Signals[rest]
            case "ENTRYPOINT":
                self.entry_point = json.loads(rest)
            case "CMD":
                self.default = json.loads(rest)
            case "WORKDIR":
                self.folder = rest
                self._inside(rest).mkdir(parents=True, exist_ok=True)
            case "FROM" | "COPY" | "RUN":
                if context:
                    print(f"--- {keyword} {rest}", flush=True)
                    self._build(keyword, rest, context)
            case _:
                sys.exit(f"This check does not know the instruction {keyword}.")

    def _build(self, keyword: str, rest: str, context: Path) -> None:
        if keyword == "FROM":
            suite = rest.removeprefix("debian:").removesuffix("-slim")
            subprocess.run(["debootstrap", "--variant=minbase", suite, self.root], check=True)
            shutil.copy("/etc/hosts", self._inside("/etc/hosts"))
        elif keyword == "COPY":
            *sources, target = rest.split()
            for name in sources:
                copy = shutil.copytree if (context / name).is_dir() else shutil.copy
                copy(context / name, self._inside(target))
        else:
            command = ["sh", "-c", rest]
            if bundle := os.environ.get("PIP_CERT"):  # The host's network may need its own.
                shutil.copy(bundle, self._inside("/tmp/host.crt"))
                command = ["env", "PIP_CERT=/tmp/host.crt", *command]
            expect("the step succeeds", self.start(*command).wait() == 0)

    def _inside(self, path: str) -> Path:
        return self.root / Path(self.folder, path).relative_to("/")


def expect(claim: str, holds: bool) -> None:
    """End the check unless the claim holds."""
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def stop(image: Image, container: subprocess.Popen, when: Callable[[], bool]) -> int:
    """Do as `docker stop` does, and give the exit code."""
    while container.poll() is None and not when():
        time.sleep(0.05)
    expect("it is still running when it is to be stopped", container.poll() is None)
    first = Path(f"/proc/{container.pid}/task/{container.pid}/children").read_text()
    os.kill(int(first), image.stop_signal)
    return container.wait()


def has_loaded_mpi(image: Image) -> bool:
    """Whether a Python in the root has got that far. It has then no handler for SIGTERM yet."""
    for maps in Path("/proc").glob("[0-9]*/maps"):
        with suppress(OSError):  # The process has ended.
            if re.search(f"{re.escape(str(image.root))}/.*/mpi4py/", maps.read_text()):
                return True
    return False


def check_runs(image: Image, volume: Path, launcher: list[str], user: str) -> None:
    """Stop a run while it starts and while it iterates, then let it finish."""
    uid, gid = map(int, user.split(":"))
    os.chown(volume, uid, gid)
    command = [*launcher, *image.entry_point, "run", "bracket", "--resume"]
    folder = volume / "runs/bracket"
    print(f"--- as {user}: {shlex.join(command)}", flush=True)

    def start() -> subprocess.Popen:
        return image.start(*command, user=user, volume=volume)

    def result() -> dict:
        return json.loads((folder / "result.json").read_text())

    stop(image, start(), lambda: has_loaded_mpi(image))
    expect("a stop while it starts is not lost", not (folder / "result.json").exists())

    code = stop(image, start(), lambda: any(folder.glob("checkpoint*.npz")))
    expect("a stop while it iterates saves the run", result()["status"] == "interrupted")
    expect(f"its exit code, {code}, is 1", code == 1)

    expect("the resumed run converges", start().wait() == 0 and result()["converged"])
    expect("on every rank asked for", result()["ranks"] == (2 if launcher else 1))
    for name in ("design.png", "report.html"):
        expect(f"it has written {name}", (folder / name).exists())
    expect("the files are the user's", {path.stat().st_uid for path in folder.rglob("*")} == {uid})


def main() -> None:
    """Build, and run as the image's user and a stranger, on one rank and on two."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="a new folder for the root, which takes 2.2 GB")
    parser.add_argument("--reuse", action="store_true", help="run in a root that is built already")
    arguments = parser.parse_args()
    image = Image(arguments.root.resolve())
    if os.geteuid() != 0 or not shutil.which("debootstrap"):
        parser.error("this needs debootstrap, and must run as root")
    if image.root.exists() != arguments.reuse:
        parser.error(f"{image.root} {'does not exist' if arguments.reuse else 'exists already'}")

    with tempfile.TemporaryDirectory() as context:
        archive = subprocess.check_output(["git", "archive", "HEAD"], cwd=CLONE)
        subprocess.run(["tar", "-x", "-C", context], input=archive, check=True)
        for keyword, rest in instructions(CLONE / "docker/Dockerfile"):
            image.apply(keyword, rest, None if arguments.reuse else Path(context))

    expect("it runs with no arguments", image.start(*image.entry_point, *image.default).wait() == 0)
    for launcher, user in (([], image.user), (["mpiexec", "-n", "2"], STRANGER)):
        with tempfile.TemporaryDirectory() as volume:
            check_runs(image, Path(volume), launcher, user)


if __name__ == "__main__":
    main()
