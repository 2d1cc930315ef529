"""The running filter against real ipset and nft: size, start, latency and a burst."""

import fcntl
import os
import re
import socket
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from workloads import address, failure, stamped

SAMPLES = 200
BURST = 50_000
BSD_PIPE = 32 * 1024
# Twenty thousand lines a second.
OFFENDERS_IN_A_WRITE, PAUSE = 4, 0.001
LISTINGS = {
    "-ipset": ["ipset", "save"],
    "-nft": ["nft", "list", "table", "inet", "bench"],
}


def guesses(client: str, count: int) -> bytes:
    return "".join(stamped(failure(number, client) for number in range(count))).encode()


def milliseconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return (time.perf_counter() - started) * 1000


class Filter:
    """It logs a block only once the tool has exited, so the message bounds the time from above."""

    def __init__(self, process: subprocess.Popen[bytes], log: socket.socket) -> None:
        self.process, self.log = process, log

    def feed(self, lines: bytes, blocks: int) -> None:
        assert self.process.stdin
        self.process.stdin.write(lines)
        self.process.stdin.flush()
        while blocks:
            blocks -= b": blocked " in self.log.recv(1024)


@contextmanager
def running(rlockout: Path, flags: list[str], scratch: Path) -> Iterator[Filter]:
    for name in ("log", "state"):
        (scratch / name).unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as log:
        log.bind(str(scratch / "log"))
        log.settimeout(30)
        environment = {**os.environ, "RLOCKOUT_LOG_SOCKET": str(scratch / "log")}
        command = [rlockout, *flags, "-state", scratch / "state"]
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, env=environment, **pipes) as process:
            time.sleep(0.5)
            yield Filter(process, log)
    subprocess.run(["ipset", "destroy"], check=True)
    subprocess.run(["nft", "flush", "ruleset"], check=True)


def footprint(rlockout: Path, scratch: Path) -> None:
    print(f"\nstripped binary {rlockout.stat().st_size / 1e6:.2f} MB")
    for service in ("sshd", "all"):
        command = [rlockout, "-n", "-service", service]
        silent = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        runs = (lambda it=command, io=silent: subprocess.run(it, check=True, **io),) * SAMPLES
        start = statistics.median(map(milliseconds, runs))
        with running(rlockout, ["-ipset", "bench", "-service", service], scratch) as idle:
            status = Path(f"/proc/{idle.process.pid}/status").read_text()
        resident = int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) / 1024
        print(f"-service {service:4}: start to exit {start:.1f} ms, idle {resident:.1f} MB")


def latency(rlockout: Path, flags: list[str], scratch: Path) -> None:
    ours, alone = [], []
    with running(rlockout, ["-ipset", "bench", *flags], scratch) as guard:
        for number in range(SAMPLES):
            add = ["ipset", "add", "bench", address(SAMPLES + number)]
            fifth = guesses(address(number), 1)
            guard.feed(guesses(address(number), 4), 0)
            time.sleep(0.02)
            alone.append(milliseconds(lambda it=add: subprocess.run(it, check=True)))
            time.sleep(0.02)
            ours.append(milliseconds(lambda it=fifth: guard.feed(it, 1)))
    mine, floor = statistics.median(ours), statistics.median(alone)
    print(
        f"fifth line to entry {flags}: {mine:.2f} ms, {mine / floor:.1f}x ipset add's {floor:.2f}"
    )


def burst(rlockout: Path, firewall: str, flags: list[str], scratch: Path) -> None:
    clients = [address(n) if n % 2 else f"2001:db8:{n:x}::1" for n in range(1, BURST + 1)]
    lines = b"".join(guesses(client, 5) for client in clients)
    with running(rlockout, [firewall, "bench", *flags], scratch) as guard:
        seconds = milliseconds(lambda: guard.feed(lines, BURST)) / 1000
        listing = subprocess.check_output(LISTINGS[firewall], text=True)
    held = len(re.findall(r"\b100\.\d+\.\d+\.\d+|2001:db8:", listing))
    print(f"{BURST} offenders {firewall} {flags}: {held} blocked in {seconds:.2f} s")


def under_syslogd(rlockout: Path, flags: list[str], scratch: Path) -> None:
    """BSD syslogd does not wait: what does not fit into its small pipe is lost."""
    offenders = [guesses(address(number), 5) for number in range(BURST)]
    lost = 0
    with running(rlockout, ["-ipset", "bench", *flags], scratch) as guard:
        assert guard.process.stdin
        pipe = guard.process.stdin.fileno()
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, BSD_PIPE)
        os.set_blocking(pipe, False)
        for first in range(0, BURST, OFFENDERS_IN_A_WRITE):
            due = time.perf_counter() + PAUSE
            try:
                os.write(pipe, b"".join(offenders[first : first + OFFENDERS_IN_A_WRITE]))
            except BlockingIOError:
                lost += OFFENDERS_IN_A_WRITE
            while time.perf_counter() < due:
                pass
        guard.feed(b"", BURST - lost)
    print(f"{BURST} offenders through a 32 KiB non-blocking pipe {flags}: {lost * 5} lines lost")


def measure(rlockout: Path, scratch: Path) -> None:
    footprint(rlockout, scratch)
    for flags in ([], ["-ban", "1h"]):
        latency(rlockout, flags, scratch)
        under_syslogd(rlockout, flags, scratch)
        for firewall in LISTINGS:
            burst(rlockout, firewall, flags, scratch)
