"""Fetches the peers into a cache folder. Nothing is installed, so no service is enabled."""

import os
import shutil
import subprocess
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "rlockout-peers"
FAIL2BAN_RS = CACHE / "bin/fail2ban-rs"
JAIL = CACHE / "fail2ban-rs.toml"
SSHG_PARSER = CACHE / "usr/libexec/sshguard/sshg-parser"
LIBRARY = f"PYTHONPATH={CACHE}/usr/lib/python3/dist-packages"
RIPGREP = CACHE / "usr/bin/rg"


def fetch() -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    if not FAIL2BAN_RS.exists():
        install = ["cargo", "install", "fail2ban-rs", "--version", "1.5.4", "--root", CACHE]
        subprocess.run(install, check=True)
    if not JAIL.exists():
        stock = subprocess.check_output([FAIL2BAN_RS, "gen-config", "sshd"], text=True)
        JAIL.write_text("[global]\n" + stock)
    if not SSHG_PARSER.exists():
        download = ["apt-get", "download", "-qq", "fail2ban", "ripgrep", "sshguard"]
        subprocess.run(download, cwd=CACHE, check=True)
        for package in sorted(CACHE.glob("*.deb")):
            subprocess.run(["dpkg", "-x", package, CACHE], check=True)
            package.unlink()


def fail2ban_rs(log: Path) -> list[str | Path]:
    return [FAIL2BAN_RS, "-c", JAIL, "dry-run", log]


def fail2ban(log: Path) -> list[str | Path]:
    tester = ["/usr/bin/python3", CACHE / "usr/bin/fail2ban-regex", "--usedns=no"]
    quiet = ["--print-no-missed", "--print-no-ignored"]
    return ["env", LIBRARY, *tester, *quiet, "-c", CACHE / "etc/fail2ban", log, "sshd"]


def idle(scratch: Path) -> dict[str, list[list[str | Path]]]:
    """Each peer's processes when it guards sshd. None drives a firewall."""
    settings = shutil.copytree(CACHE / "etc/fail2ban", scratch / "fail2ban")
    log = settings / "auth.log"
    log.touch()
    (settings / "jail.local").write_text(f"[sshd]\nlogpath = {log}\naction =\n")
    (settings / "fail2ban.local").write_text("[Definition]\nlogtarget = STDOUT\ndbfile = None\n")
    server = ["env", LIBRARY, "/usr/bin/python3", CACHE / "usr/bin/fail2ban-server", "-f"]
    places = ["-c", settings, "-s", settings / "socket", "-p", settings / "pid"]
    return {
        "sshguard": [[SSHG_PARSER], [SSHG_PARSER.with_name("sshg-blocker")]],
        "fail2ban": [[*server, *places, "start"]],
    }
