"""The three logs of the benchmark, the same bytes on every run.

attack.log  recorded sshd lines over and over, each round with new addresses and pids
quiet.log   one such line in a hundred; the rest is other programs'
spray.log   one failed password a line, every line from a new address
"""

import itertools
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

TESTS = Path(__file__).resolve().parent.parent
START = 1767225600
LINES_PER_SECOND = 100
CLIENT = re.compile(r"198\.51\.100\.(\d+)")
PID = re.compile(r"\[(\d+)\]:")
GUESSING = re.compile(r"## (password|kbdint|keyonly|probe)-")


def address(number: int) -> str:
    """An address of 100.64.0.0/10, scattered so that neighbours differ."""
    number = number * 2654435761 % (1 << 22)
    return f"100.{64 + (number >> 16)}.{number >> 8 & 255}.{number & 255}"


def attack() -> Iterator[str]:
    cases = (TESTS / "dry_run/cases/openssh-9.2-info-pam.cases").read_text().split("\n\n")
    lines = "\n".join(filter(GUESSING.match, cases)).splitlines()
    sample = "\n".join(line[16:] for line in lines if not line.startswith("#"))
    for turn in itertools.count():
        # Sixteen clients share the cases, so that most of them are blocked.
        text = CLIENT.sub(lambda it, turn=turn: address(turn * 16 + int(it[1]) % 16), sample)
        text = PID.sub(lambda it, turn=turn: f"[{(int(it[1]) + turn * 15001) % 4000000}]:", text)
        yield from text.splitlines()


def quiet() -> Iterator[str]:
    noise = itertools.cycle((TESTS / "bench/noise.log").read_text().splitlines())
    for line in attack():
        yield line
        yield from itertools.islice(noise, 99)


def failure(number: int, client: str) -> str:
    pid, port = 1000 + number % 4000000, 1024 + number % 60000
    return f"gate sshd[{pid}]: Failed password for root from {client} port {port} ssh2"


def spray() -> Iterator[str]:
    return (failure(number, address(number)) for number in itertools.count())


def stamped(lines: Iterable[str]) -> Iterator[str]:
    stamp = ""
    for number, line in enumerate(lines):
        if number % LINES_PER_SECOND == 0:
            moment = time.gmtime(START + number // LINES_PER_SECOND)
            stamp = time.strftime("%b %e %H:%M:%S", moment)
        yield f"{stamp} {line}\n"


def write_all(folder: Path, count: int) -> list[Path]:
    paths = []
    for make in (attack, quiet, spray):
        paths.append(folder / f"{make.__name__}.log")
        with paths[-1].open("w") as log:
            log.writelines(stamped(itertools.islice(make(), count)))
    return paths
