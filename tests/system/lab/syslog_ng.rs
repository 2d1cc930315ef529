//! Debian's syslog-ng, with its stock configuration, on a lab host. It runs from a cache folder,
//! since it cannot be installed beside rsyslog.

use super::Host;
use crate::common::wait::wait_until;
use std::env;
use std::path::Path;

fn unpacked() -> String {
    let cache = env::var("XDG_CACHE_HOME").ok().filter(|cache| !cache.is_empty());
    let cache = cache.unwrap_or_else(|| env::var("HOME").unwrap() + "/.cache");
    let folder = format!("{cache}/rlockout-syslog-ng");
    assert!(Path::new(&folder).join("ready").exists(), "no {folder}: run .ci/unpack-syslog-ng");
    folder
}

/// `snippet` goes into /etc/syslog-ng/conf.d.
pub fn start(host: &Host, snippet: &str) {
    let root = unpacked();
    host.sh(&format!(
        "cp -r '{root}/etc/syslog-ng' /etc; mkdir -p /etc/syslog-ng/conf.d /var/lib/syslog-ng"
    ));
    host.write("/etc/syslog-ng/conf.d/rlockout.conf", snippet);
    // The console's destination needs a file that only an installed package has in place.
    host.sh("sed -i /d_console_all/d /etc/syslog-ng/syslog-ng.conf");
    // The kernel's log has no namespaces: it is the machine's.
    host.sh(&format!(
        "sed -i 's/system();/system(exclude-kmsg(yes));/' /etc/syslog-ng/syslog-ng.conf
         cd '{root}'
         export LD_LIBRARY_PATH=$PWD/usr/lib/syslog-ng:$(echo $PWD/usr/lib/*-linux-*):$(echo $PWD/lib/*-linux-*)
         set -- usr/sbin/syslog-ng --no-caps --module-path $PWD/usr/lib/syslog-ng/[0-9]*
         \"$@\" --syntax-only
         \"$@\" --foreground >>/var/log/syslog 2>&1 &"
    ));
    wait_until("syslog-ng's socket", || host.succeeds("test -S /dev/log"));
}
