"""The bytes that a day writes to the state file, with 10,000 rungs and a failure every 10 seconds.

A sample of the day is played without its pauses. `-status` after each step makes the filter write
what it would have written in the pause, and strace counts the bytes.
"""

import re
import subprocess
from collections.abc import Callable
from pathlib import Path

from rig import Filter, Rig, ban_record, guesses
from workloads import address

RUNGS = 10_000
FAILURES_A_DAY, SAMPLE = 8640, 100
# The first rung is short so that the sample holds the ends of its bans too.
FLAGS = ["-ipset", "bench", "-ban", "1s,1h,1d"]
LIVE_BANS = [address(RUNGS + number) for number in range(SAMPLE)]

Flush = Callable[[], None]


def newcomer(number: int) -> str:
    return address(2 * RUNGS + number)


def fail(running: Filter, client: str, number: int, flush: Flush) -> None:
    running.feed(guesses(client, 1, first=number), 1, ": counted ")
    flush()


def every_fifth_bans(running: Filter, flush: Flush) -> None:
    for number in range(SAMPLE):
        if number % 5 < 4:
            fail(running, newcomer(number // 5), number, flush)
            continue
        running.feed(guesses(newcomer(number // 5), 1, first=number), 1)
        flush()
        running.feed(b"", 1, ": unblocked ")
        flush()


def each_restarts_a_ban(running: Filter, flush: Flush) -> None:
    """Each is another address, since a ban is restarted in the firewall only every few seconds."""
    for number, client in enumerate(LIVE_BANS):
        fail(running, client, number, flush)
        flush()


def all_during_one_ban(running: Filter, flush: Flush) -> None:
    for number in range(SAMPLE):
        fail(running, LIVE_BANS[0], number, flush)


def each_from_a_new_address(running: Filter, flush: Flush) -> None:
    for number in range(SAMPLE):
        fail(running, newcomer(number), number, flush)


def bytes_written(trace: Path, folder: Path) -> int:
    """strace keeps a file for each thread, and names the file behind each descriptor."""
    call = re.compile(rf"^\w+\(\d+<{re.escape(str(folder))}/.* = (\d+)$", re.MULTILINE)
    return sum(int(size) for it in trace.iterdir() for size in call.findall(it.read_text()))


def play(rig: Rig, mix: Callable[[Filter, Flush], None]) -> None:
    def flush() -> None:
        status = rig.command([*FLAGS, "-status", "-prometheus"])
        subprocess.run(status, stdout=subprocess.DEVNULL, check=True)

    rungs = [ban_record(address(number), is_over=True) for number in range(RUNGS)]
    rig.reset([*rungs, *map(ban_record, LIVE_BANS)])
    trace = rig.scratch / mix.__name__
    trace.mkdir()
    strace = [
        "strace",
        "-DD",
        "-ff",
        "-y",
        "-s0",
        "-e",
        "write,writev,pwrite64",
        "-o",
        trace / "thread",
    ]
    with rig.start([*FLAGS, "-v"], strace) as running:
        fail(running, newcomer(SAMPLE), SAMPLE, flush)
        running.settle()
        snapshot, before = rig.state.read_bytes(), bytes_written(trace, rig.state.parent)
        mix(running, flush)
        running.settle()
        written = bytes_written(trace, rig.state.parent) - before
        records = rig.state.read_bytes().count(b"\n") - snapshot.count(b"\n")
    # The file is rewritten once it has four times its live records and 4096 more.
    rewrites = records / (3 * snapshot.count(b"\n") + 4096)
    sampled, rewritten, started = (
        size / 1e6
        for size in (
            written * FAILURES_A_DAY / SAMPLE,
            rewrites * len(snapshot) * FAILURES_A_DAY / SAMPLE,
            before,
        )
    )
    print(
        f"{mix.__name__.replace('_', ' ')}: {sampled + rewritten + started:.1f} MB a day "
        f"({sampled:.1f} for the failures, {rewritten:.1f} of rewrites, {started:.1f} at one start)"
    )


def measure(rig: Rig) -> None:
    for mix in (every_fifth_bans, each_restarts_a_ban, all_during_one_ban, each_from_a_new_address):
        play(rig, mix)
