"""CPU time and memory for whole logs, beside the peers."""

import itertools
import os
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

import peers

ROUNDS = 5
# fail2ban would take minutes, so it reads only the start of each log.
FAIL2BAN_LINES = 20_000


@dataclass
class Cost:
    seconds: float
    megabytes: float


def cost(command: list[str | Path], log: Path, scratch: Path) -> Cost:
    """GNU time reports the memory: a child of this process would inherit its peak."""
    peak = scratch / "peak"
    timed = ["/usr/bin/time", "-f", "%M", "-o", peak, *command]
    with log.open() as lines:
        silent = subprocess.DEVNULL
        child = subprocess.Popen(timed, stdin=lines, stdout=silent, stderr=silent)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode not in ((0, 1) if command[0] == peers.RIPGREP else (0,)):
        raise subprocess.CalledProcessError(child.returncode, command)
    return Cost(usage.ru_utime + usage.ru_stime, int(peak.read_text().split()[-1]) / 1024)


def compare(rlockout: Path, log: Path, scratch: Path) -> None:
    commands: dict[str, list[str | Path]] = {
        "rlockout": [rlockout, "-replay"],
        "rlockout -service all": [rlockout, "-replay", "-service", "all"],
        "fail2ban-rs": peers.fail2ban_rs(log),
        "sshg-parser": [peers.SSHG_PARSER],
        "rg -c -F": [peers.RIPGREP, "-c", "-F", "Failed password", log],
    }
    # Round by round, so that a busy moment of the machine falls on all alike.
    rounds = [[cost(it, log, scratch) for it in commands.values()] for _ in range(ROUNDS)]
    costs = {
        name: Cost(statistics.median(it.seconds for it in runs), max(it.megabytes for it in runs))
        for name, runs in zip(commands, zip(*rounds, strict=True), strict=True)
    }
    start = scratch / "start.log"
    with log.open("rb") as lines:
        start.write_bytes(b"".join(itertools.islice(lines, FAIL2BAN_LINES)))
    costs["fail2ban (scaled)"] = cost(peers.fail2ban(start), start, scratch)
    costs["fail2ban (scaled)"].seconds *= log.stat().st_size / start.stat().st_size

    print(f"\n{log.name}, {log.stat().st_size / 1e6:.0f} MB")
    for name, it in costs.items():
        ratio = it.seconds / costs["rlockout"].seconds
        print(f"  {name:22} {it.seconds:8.3f} s {ratio:8.1f}x {it.megabytes:7.1f} MB")
