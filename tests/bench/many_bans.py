"""The filter with many bans: putting them back, a new block or a command meanwhile, ending them."""

import itertools
import shutil
import statistics
import subprocess
import time

from rig import (
    LISTINGS,
    TIMEOUT,
    Rig,
    ban_record,
    cpu_seconds,
    cpu_seconds_with_tools,
    guesses,
    held,
    repeating,
    wipe_firewalls,
    with_children,
)
from workloads import TESTS, address, stamped

NEWCOMER = "203.0.113.5"
RESTORED, NFT_ELEMENTS, NPF_BANS = 10_000, 150_000, 5_000
FEW_UNBLOCKS, MANY_UNBLOCKS, ROUNDS = 4_000, 16_000, 3
BUSY_BANS, IDLE_SECONDS, COMMANDS = 100_000, 130, 5
BLOCKS_A_SECOND = 20


def bans(count: int) -> list[str]:
    return [ban_record(address(number)) for number in range(count)]


def new_block_at_start(rig: Rig, flags: list[str]) -> str:
    with rig.start([*flags, "-ban", "1h"]) as running:
        try:
            running.feed(guesses(NEWCOMER, 5), 1, f": blocked {NEWCOMER} ")
        except TimeoutError:
            return f"over {TIMEOUT} s"
        return f"{running.age():.2f} s"


def beside_a_large_nft_set(rig: Rig) -> None:
    elements = ",\n".join(address(number) for number in range(NFT_ELEMENTS))
    for whose, records in (("someone else's", []), ("its own bans", bans(NFT_ELEMENTS))):
        rig.reset()
        with rig.start(["-nft", "bench"]) as running:
            running.finish()
        rig.write_state(records)
        script = f"add element inet bench host4 {{ {elements} }}"
        subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)
        taken = new_block_at_start(rig, ["-nft", "bench"])
        print(f"start to a new block beside {NFT_ELEMENTS} nft elements, {whose}: {taken}")


def behind_restoring_on_npf(rig: Rig) -> None:
    kernel = shutil.copytree(TESTS / "common/stand-ins", rig.scratch / "npf", dirs_exist_ok=True)
    (kernel / "table.bench").write_text("")
    rig.reset(bans(NPF_BANS))
    taken = new_block_at_start(rig, ["-npf", "bench", "-tool", str(kernel / "npfctl")])
    print(f"start to a new block with {NPF_BANS} bans to restore on the NPF stand-in: {taken}")


def seconds_until_restored(firewall: str, since: float) -> float:
    while held(firewall) < RESTORED:
        if time.perf_counter() - since > TIMEOUT:
            raise TimeoutError(f"{firewall} has only {held(firewall)} of {RESTORED} bans")
        time.sleep(0.02)
    return time.perf_counter() - since


def restoring(rig: Rig) -> None:
    for firewall in LISTINGS:
        rig.reset(bans(RESTORED))
        with rig.start([firewall, "bench", "-ban", "1h"]) as running:
            at_start = seconds_until_restored(firewall, running.started)
            # A filter that has just looked at the firewall may wait before it looks again.
            time.sleep(6)
            wipe_firewalls()
            failed = time.perf_counter()
            running.feed(guesses(address(0), 1))
            after_loss = seconds_until_restored(firewall, failed)
        print(
            f"{RESTORED} bans back in {firewall}: {at_start:.2f} s from start, "
            f"{after_loss:.2f} s from the first failure after the table is lost"
        )


def seconds_of_command(rig: Rig, flags: list[str]) -> float:
    """Infinite if it fails, or gives no answer in time."""
    started = time.perf_counter()
    try:
        subprocess.run(rig.command(flags), capture_output=True, check=True, timeout=TIMEOUT)
    except subprocess.SubprocessError as error:
        print(f"  {flags[-1]}: {error.stderr or 'no answer'}")
        return float("inf")
    return time.perf_counter() - started


def commands_under_attack(rig: Rig, count: int = BUSY_BANS, idle: float = IDLE_SECONDS) -> None:
    firewall, newcomers = ["-nft", "bench"], itertools.count(count)
    rig.reset(bans(count))
    with rig.start([*firewall, "-ban", "1h"]) as running, running.discarding_messages():
        running.settle()
        if (restored := held("-nft")) != count:
            raise RuntimeError(f"nft has {restored} of {count} bans")
        before = cpu_seconds_with_tools(running.process.pid)
        time.sleep(idle)
        used = cpu_seconds_with_tools(running.process.pid) - before
        print(f"{count} nft bans, idle for {idle} s: {used:.2f} s of CPU, with nft's")

        def attack() -> None:
            number = next(newcomers)
            running.feed(guesses(address(number), 5, first=5 * number))
            time.sleep(1 / BLOCKS_A_SECOND)

        with repeating(attack):
            time.sleep(1)
            for name in ("-status", "-unblock"):
                operands = [[address(n)] if name == "-unblock" else [] for n in range(COMMANDS)]
                times = [seconds_of_command(rig, [*firewall, name, *it]) for it in operands]
                print(
                    f"{name} during {BLOCKS_A_SECOND} new bans a second: "
                    f"{statistics.median(times):.2f} s, at most {max(times):.2f} s"
                )


def cpu_of_unblocks(rig: Rig, count: int) -> float:
    def relayed(message: str) -> bytes:
        lines = (f"collector rlockout[7]: {message.format(address(n))}" for n in range(count))
        return "".join(stamped(lines)).encode()

    with rig.idle(["-ipset", "bench", "-service", "rlockout"]) as running:
        running.feed(relayed("blocked {} for 3600 seconds by sshd.password"), count)
        running.settle()
        pids = with_children(running.process.pid)
        before = cpu_seconds(pids)
        running.feed(relayed("unblocked {} on request"), count, ": unblocked ")
        return cpu_seconds(pids) - before


def relayed_unblocks(rig: Rig) -> None:
    few, many = (
        statistics.median(cpu_of_unblocks(rig, count) for _ in range(ROUNDS))
        for count in (FEW_UNBLOCKS, MANY_UNBLOCKS)
    )
    print(
        f"{MANY_UNBLOCKS} relayed unblocks: {many:.3f} s of CPU, "
        f"{many / few:.1f}x the {few:.3f} s of {FEW_UNBLOCKS}"
    )
