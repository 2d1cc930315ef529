"""Starts a real filter, feeds it, and reads its messages and its processes' costs."""

import os
import re
import select
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from workloads import failure, stamped

TIMEOUT = 60
LISTINGS = {
    "-ipset": ["ipset", "save"],
    "-nft": ["nft", "list", "ruleset"],
}


def guesses(client: str, count: int, first: int = 0) -> bytes:
    """One wrong password on each of `count` connections, numbered from `first`."""
    return "".join(stamped(failure(first + number, client) for number in range(count))).encode()


def milliseconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return (time.perf_counter() - started) * 1000


def held(firewall: str) -> int:
    """How many of the benchmark's addresses the kernel holds."""
    listing = subprocess.check_output(LISTINGS[firewall], text=True)
    # An element that goes on with " . PORT" is a connection to end, not a block.
    return len(re.findall(r"\b(?:100\.\d+\.\d+\.|2001:db8:)[0-9a-f:]+(?![0-9a-f:]| \. )", listing))


def wipe_firewalls() -> None:
    subprocess.run(["ipset", "destroy"], check=True)
    subprocess.run(["nft", "flush", "ruleset"], check=True)


def with_children(pid: int) -> list[int]:
    children = subprocess.run(["pgrep", "-P", str(pid)], stdout=subprocess.PIPE, check=False)
    return [pid, *map(int, children.stdout.split())]


def cpu_seconds(pids: list[int]) -> float:
    """Of all their threads, and not of their children. The clock is clock_getcpuclockid(3)'s."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def cpu_seconds_with_tools(pid: int) -> float:
    """Of a process, its children, and all that these have waited for. It is in clock ticks' steps."""
    ticks = 0
    for each in with_children(pid):
        with suppress(OSError):
            fields = Path(f"/proc/{each}/stat").read_text().rpartition(") ")[2].split()
            ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


@contextmanager
def repeating(action: Callable[[], object]) -> Iterator[None]:
    """Does this over and over meanwhile, on another thread."""
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.is_set():
            action()

    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(repeat)
        try:
            yield
        finally:
            is_over.set()
        outcome.result()


def is_running(pid: int) -> bool:
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


@dataclass
class Filter:
    process: subprocess.Popen[bytes]
    log: socket.socket
    started: float

    def feed(self, lines: bytes, messages: int = 0, words: str = ": blocked ") -> None:
        """A change is logged once the tool has exited, so its message bounds the time from above."""
        assert self.process.stdin
        self.process.stdin.write(lines)
        self.process.stdin.flush()
        while messages:
            messages -= words.encode() in self.log.recv(1024)

    def discarding_messages(self) -> AbstractContextManager[None]:
        """Reads the log as a syslog daemon would, so that the filter never waits for room in it."""
        return repeating(lambda: select.select([self.log], [], [], 0.1)[0] and self.log.recv(1024))

    def age(self) -> float:
        return time.perf_counter() - self.started

    def settle(self) -> None:
        """Waits until the filter is idle and its tools have exited."""
        before = None
        while True:
            time.sleep(0.25)
            pids = with_children(self.process.pid)
            with suppress(OSError):
                now = (pids, round(cpu_seconds(pids), 3))
                if now == before:
                    return
                before = now

    def finish(self) -> None:
        self.process.communicate()
        if self.process.returncode:
            raise subprocess.CalledProcessError(self.process.returncode, self.process.args)

    def kill(self) -> None:
        """Waits for its tools too, which would otherwise change the next measurement's firewall."""
        if self.process.poll() is None:
            pids = with_children(self.process.pid)
            self.process.kill()
            self.process.communicate()
            while any(map(is_running, pids)):
                time.sleep(0.01)


@dataclass
class Rig:
    rlockout: Path
    scratch: Path

    @property
    def state(self) -> Path:
        return self.scratch / "state/bench.state"

    def command(self, flags: list[str]) -> list[str | Path]:
        return [self.rlockout, *flags, "-state", self.state]

    @contextmanager
    def start(self, flags: list[str], wrapper: Sequence[str | Path] = ()) -> Iterator[Filter]:
        """Starts a filter on the state file and the firewall as they are."""
        path = self.scratch / "log"
        path.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as log:
            log.bind(str(path))
            log.settimeout(TIMEOUT)
            environment = {**os.environ, "RLOCKOUT_LOG_SOCKET": str(path)}
            pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            started = time.perf_counter()
            process = subprocess.Popen([*wrapper, *self.command(flags)], env=environment, **pipes)
            running = Filter(process, log, started)
            try:
                yield running
            finally:
                running.kill()

    @contextmanager
    def idle(self, flags: list[str]) -> Iterator[Filter]:
        """A filter that began with nothing, and has finished starting."""
        self.reset()
        with self.start(flags) as running:
            running.settle()
            yield running

    def reset(self, records: Sequence[str] = ()) -> None:
        wipe_firewalls()
        self.write_state(records)

    def write_state(self, records: Sequence[str]) -> None:
        """Leaves a state file in format 1, which every release reads, or none if it would be empty."""
        self.state.parent.mkdir(exist_ok=True)
        self.state.unlink(missing_ok=True)
        if records:
            head = ["rlockout state 1", f"saved {int(time.time() * 1000)} 0 -", "key 1 2"]
            self.state.write_text("\n".join([*head, *records, "end\n"]))


def ban_record(client: str, *, is_over: bool = False) -> str:
    """An hour's ban that began ten minutes ago, or the rung of one that ended a day ago."""
    now, hour = int(time.time() * 1000), 3_600_000
    if is_over:
        ended = now - 24 * hour
        times = f"over {ended - hour} {ended + 90 * 24 * hour} {ended} {ended}"
    else:
        since = now - hour // 6
        times = f"banned {since} {since + hour} {since} {since}"
    return f"block {client} {times} {hour} {hour} 5 0 sshd.password"
