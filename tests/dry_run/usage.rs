//! Bad flags get one line that names the cause, and status 64.

use crate::program::run;

#[test]
fn bad_flags_are_refused_in_one_line() {
    for (flags, cause) in [
        ("", "no firewall is named"),
        ("-pf", "-pf needs a value"),
        ("-pf a -nft b", "only one firewall"),
        ("-pf a;b", "not a table name"),
        ("-pf -Fall", "not a table name"),
        ("-ipfw lockout", "rule number"),
        ("-ipfw 65536", "rule number"),
        ("-ipfwtbl all", "every table"),
        ("-ipfw 1 -limit 5/1h:1d", "cannot work with -ipfw RULE"),
        ("-npf a -kill", "-kill cannot work"),
        ("-pf a -kill -spare", "-spare cannot work with -kill"),
        ("-n -trust 0", "at least 1s"),
        ("-n -limt 5/1h", "unknown flag -limt (-limit?)"),
        ("-n -limit 5", "COUNT/WINDOW"),
        ("-n -limit 0/1h", "1 to 255"),
        ("-n -limit 256/1h", "1 to 255"),
        ("-n -limit 5/0", "at least 1s"),
        ("-n -limit 5/1y", "not a time"),
        ("-n -ignore 192.0.2.1/33", "0 to 32"),
        ("-n -prefix4 0", "from 8 to 32"),
        ("-n -max 0", "from 1 to"),
        ("-n -service ssh", "unknown service ssh (sshd?)"),
        ("status", "(-status?)"),
        ("unblock 203.0.113.5", "(-unblock?)"),
        ("help", "(-help?)"),
        ("-status -ban soon", "not a time"),
        ("-pf lockout auth.log", "-replay auth.log"),
    ] {
        let outcome = run(flags, "");
        assert_eq!(
            (outcome.status, outcome.stderr.lines().count()),
            (64, 1),
            "{flags}: {}",
            outcome.stderr
        );
        assert!(outcome.stderr.contains(cause), "{flags}: {}", outcome.stderr);
    }
}

#[test]
fn one_dash_or_two() {
    for flags in ["-h", "--help"] {
        assert!(run(flags, "").stdout.starts_with("usage: rlockout"));
    }
    assert_eq!(run("-V", "").stdout, concat!("rlockout ", env!("CARGO_PKG_VERSION"), "\n"));
    assert_eq!(run("--n --limit=3/1m --pf lockout", "").status, 0);
}
