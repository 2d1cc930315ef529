"""What the filter costs: its size, its start, memory when idle and in a flood, CPU for a line."""

import itertools
import os
import re
import statistics
import subprocess
import time
from pathlib import Path

import peers
import workloads
from rig import Filter, Rig, cpu_seconds, guesses, milliseconds, repeating, with_children

STARTS = 100
PEER_START_SECONDS = 5
LINES, ROUNDS = 4000, 5
# Long enough for the other side to be asleep again, so that no read takes two lines.
PAUSE = 0.0003
FLOOD_LINES = 1_000_000
SAMPLE_SECONDS = 0.01


def pss_megabytes(pids: list[int]) -> float:
    maps = "".join(Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(map(int, re.findall(r"^Pss:\s*(\d+)", maps, re.MULTILINE))) * 1024 / 1e6


def memory(rig: Rig) -> None:
    print(f"binary {rig.rlockout.stat().st_size / 1e6:.2f} MB")
    for service in ("sshd", "all"):
        with rig.idle(["-ipset", "bench", "-service", service]) as running:
            pids = with_children(running.process.pid)
            pss = pss_megabytes(pids)
        print(f"-service {service:4}: idle Pss {pss:.1f} MB in {len(pids)} processes")


def pss_in_a_flood(running: Filter, lines: bytes) -> list[float]:
    """The kernel keeps no peak of Pss, so it is sampled, until the state has been written."""
    pids, samples = with_children(running.process.pid), []

    def sample() -> None:
        time.sleep(SAMPLE_SECONDS)
        samples.append(pss_megabytes(pids))

    with repeating(sample), running.discarding_messages():
        running.feed(lines)
        running.settle()
    return samples


def flood(rig: Rig, count: int = FLOOD_LINES) -> None:
    for make in (workloads.spray, workloads.attack):
        lines = "".join(workloads.stamped(itertools.islice(make(), count))).encode()
        with rig.idle(["-ipset", "bench"]) as running:
            pss = pss_in_a_flood(running, lines)
        print(
            f"{count} lines of {make.__name__}: Pss {max(pss):.1f} MB at most, {pss[-1]:.1f} after"
        )


def memory_of_peers(rig: Rig) -> None:
    for name, commands in peers.idle(rig.scratch).items():
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
        processes = [subprocess.Popen(command, **streams) for command in commands]
        time.sleep(PEER_START_SECONDS)
        try:
            print(f"{name}: idle Pss {pss_megabytes([it.pid for it in processes]):.1f} MB")
        finally:
            for process in processes:
                process.kill()
                process.wait()


def start(rig: Rig) -> None:
    for service in ("sshd", "all"):
        rig.reset()
        dry, counting, whole = [], [], []
        for number in range(STARTS):
            command = [rig.rlockout, "-n", "-service", service]
            silent = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            dry.append(
                milliseconds(lambda it=command, io=silent: subprocess.run(it, check=True, **io))
            )
            line = guesses(workloads.address(number), 1)
            with rig.start(["-ipset", "bench", "-v", "-service", service]) as running:
                running.feed(line, 1, ": counted ")
                counting.append(running.age() * 1000)
                running.finish()
                whole.append(running.age() * 1000)
        print(
            f"-service {service:4}: -n to exit {statistics.median(dry):.1f} ms; a real filter to "
            f"its first counted failure {statistics.median(counting):.1f} ms, "
            f"to exit {statistics.median(whole):.1f} ms"
        )


def microseconds_for_a_line(process: subprocess.Popen[bytes], lines: list[bytes]) -> float:
    assert process.stdin
    pids = with_children(process.pid)
    before = cpu_seconds(pids)
    for line in lines:
        os.write(process.stdin.fileno(), line)
        time.sleep(PAUSE)
    # The last lines' share of writing the state.
    time.sleep(0.3)
    return (cpu_seconds(pids) - before) / len(lines) * 1e6


def cpu(rig: Rig) -> None:
    for make in (workloads.quiet, workloads.attack):
        lines = [line.encode() for line in itertools.islice(workloads.stamped(make()), LINES)]
        ours, cats = [], []
        for _ in range(ROUNDS):
            with rig.idle(["-ipset", "bench"]) as running:
                ours.append(microseconds_for_a_line(running.process, lines))
            with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as cat:
                cats.append(microseconds_for_a_line(cat, lines))
        mine, floor = statistics.median(ours), statistics.median(cats)
        print(
            f"{make.__name__:6} one line a write: {mine:.1f} us a line, "
            f"{mine / floor:.1f}x cat's {floor:.1f}"
        )
