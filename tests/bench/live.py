"""How soon new blocks reach real ipset and nft: one alone, and a burst."""

import fcntl
import os
import statistics
import subprocess
import time

from rig import LISTINGS, Rig, guesses, held, milliseconds
from workloads import address

SAMPLES = 200
BURST = 50_000
BSD_PIPE = 32 * 1024
# Twenty thousand lines a second.
OFFENDERS_IN_A_WRITE, PAUSE = 4, 0.001
WITHOUT_AND_WITH_A_BAN = ([], ["-ban", "1h"])


def latency(rig: Rig) -> None:
    for flags in WITHOUT_AND_WITH_A_BAN:
        ours, alone = [], []
        with rig.idle(["-ipset", "bench", *flags]) as running:
            for number in range(SAMPLES):
                add = ["ipset", "add", "bench", address(SAMPLES + number)]
                fifth = guesses(address(number), 1, first=4)
                running.feed(guesses(address(number), 4))
                time.sleep(0.02)
                alone.append(milliseconds(lambda it=add: subprocess.run(it, check=True)))
                time.sleep(0.02)
                ours.append(milliseconds(lambda it=fifth: running.feed(it, 1)))
        mine, floor = statistics.median(ours), statistics.median(alone)
        print(
            f"fifth line to entry {flags}: {mine:.2f} ms, "
            f"{mine / floor:.1f}x ipset add's {floor:.2f}"
        )


def burst(rig: Rig) -> None:
    clients = [address(n) if n % 2 else f"2001:db8:{n:x}::1" for n in range(1, BURST + 1)]
    lines = b"".join(guesses(client, 5) for client in clients)
    for flags in WITHOUT_AND_WITH_A_BAN:
        for firewall in LISTINGS:
            with rig.idle([firewall, "bench", *flags]) as running:
                seconds = milliseconds(lambda: running.feed(lines, BURST)) / 1000
            print(
                f"{BURST} offenders {firewall} {flags}: {held(firewall)} blocked in {seconds:.2f} s"
            )


def under_syslogd(rig: Rig) -> None:
    """BSD syslogd does not wait: what does not fit into its small pipe is lost."""
    offenders = [guesses(address(number), 5) for number in range(BURST)]
    for flags in WITHOUT_AND_WITH_A_BAN:
        lost = 0
        with rig.idle(["-ipset", "bench", *flags]) as running:
            assert running.process.stdin
            pipe = running.process.stdin.fileno()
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
            running.feed(b"", BURST - lost)
        print(f"{BURST} offenders, 32 KiB non-blocking pipe {flags}: {lost * 5} lines lost")
