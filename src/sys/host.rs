//! Facts about this machine: clocks, addresses, accounts, and where things live.

use std::ffi::CString;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::MetadataExt;

pub const IS_LINUX: bool = cfg!(target_os = "linux");
pub const IS_DRAGONFLY: bool = cfg!(target_os = "dragonfly");
/// The default of sshd's `UseDNS`, which FreeBSD alone has kept on.
pub const SSHD_USES_DNS: bool = cfg!(target_os = "freebsd");
/// Whether pf may have the sysctl net.pf.request_maxcount, which is FreeBSD's.
pub const HAS_PF_REQUEST_LIMIT: bool =
    !cfg!(any(target_os = "openbsd", target_os = "netbsd", target_os = "macos")) && !IS_DRAGONFLY;
/// The PATH that cron gives a job whose crontab sets none, where that is known.
pub const CRON_PATH: Option<&str> = if IS_DRAGONFLY {
    Some("/bin:/sbin:/usr/bin:/usr/sbin:/usr/local/bin:/usr/local/sbin:/usr/pkg/bin:/usr/pkg/sbin")
} else if cfg!(any(target_os = "freebsd", target_os = "openbsd")) {
    Some("/sbin:/bin:/usr/sbin:/usr/bin:/usr/local/sbin:/usr/local/bin")
} else if IS_LINUX {
    Some("/usr/bin:/bin")
} else {
    None
};
pub const STATE_DIRECTORY: &str = if IS_LINUX { "/var/lib/rlockout" } else { "/var/db/rlockout" };

/// Room for the strings of one account, far more than any has.
const ENTRY_LIMIT: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
}

pub fn find_user(name: &str) -> Option<User> {
    let name = CString::new(name).ok()?;
    let mut strings: Vec<libc::c_char> = Vec::with_capacity(ENTRY_LIMIT);
    let mut found = std::ptr::null_mut();
    // SAFETY: all zeroes is a valid passwd, the name ends in a NUL, and the call writes no more
    // strings than the length that it is given.
    let entry = unsafe {
        let mut entry: libc::passwd = std::mem::zeroed();
        libc::getpwnam_r(name.as_ptr(), &mut entry, strings.as_mut_ptr(), ENTRY_LIMIT, &mut found);
        entry
    };
    (!found.is_null()).then_some(User { uid: entry.pw_uid, gid: entry.pw_gid })
}

pub fn user_id() -> u32 {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

/// Whether a process has CAP_SYS_PTRACE, which on Linux it needs to see the sockets of root's other
/// processes. True where that cannot be read.
pub fn may_trace(pid: u32) -> bool {
    const CAP_SYS_PTRACE: u32 = 19;
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let mask = mask.and_then(|it| u64::from_str_radix(it.trim(), 16).ok());
    mask.is_none_or(|mask| mask >> CAP_SYS_PTRACE & 1 == 1)
}

pub fn host_name() -> Vec<u8> {
    let mut name = [0u8; 256];
    // SAFETY: the call writes no more than the length that it is given.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len() - 1) };
    name.into_iter().take_while(|&byte| byte != 0).collect()
}

/// A word that differs at each boot, and that no step of the clock changes.
pub fn boot_id() -> Option<String> {
    kernels_boot_id().or_else(|| {
        // Every BSD writes this file once in a boot.
        let metadata = std::fs::metadata("/var/run/dmesg.boot").ok()?;
        Some(format!("{:x}.{:x}", metadata.mtime(), metadata.ino()))
    })
}

#[cfg(not(target_os = "freebsd"))]
fn kernels_boot_id() -> Option<String> {
    let text =
        IS_LINUX.then(|| std::fs::read_to_string("/proc/sys/kernel/random/boot_id"))?.ok()?;
    text.split_whitespace().next().map(str::to_owned)
}

#[cfg(target_os = "freebsd")]
fn kernels_boot_id() -> Option<String> {
    let mut id = [0u8; 16];
    let (name, mut length) = (c"kern.boot_id".as_ptr(), id.len());
    // SAFETY: the call writes no more than the length that it is given, and sets nothing.
    let status = unsafe {
        libc::sysctlbyname(name, id.as_mut_ptr().cast(), &mut length, std::ptr::null(), 0)
    };
    (status == 0).then(|| format!("{:032x}", u128::from_be_bytes(id)))
}

/// Milliseconds since boot; it includes sleep where the system can tell.
#[allow(clippy::unnecessary_cast)] // The fields are narrower on 32-bit systems.
pub fn uptime() -> i64 {
    #[cfg(any(target_os = "linux", target_os = "openbsd"))]
    const CLOCK: libc::clockid_t = libc::CLOCK_BOOTTIME;
    #[cfg(not(any(target_os = "linux", target_os = "openbsd")))]
    const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

    // SAFETY: all zeroes is a valid timespec, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(CLOCK, &mut time);
        time
    };
    time.tv_sec as i64 * 1000 + time.tv_nsec as i64 / 1_000_000
}

/// Seconds by which local time is ahead of UTC at a moment.
#[allow(clippy::unnecessary_cast)] // As above.
pub fn zone_offset(seconds_since_1970: i64) -> i64 {
    let moment = seconds_since_1970 as _;
    // SAFETY: all zeroes is a valid tm, and the call writes only to it. Nothing here changes the
    // environment, which it reads.
    unsafe {
        let mut local: libc::tm = std::mem::zeroed();
        libc::localtime_r(&moment, &mut local);
        local.tm_gmtoff as i64
    }
}

/// The addresses of this machine's interfaces.
pub fn own_addresses() -> std::io::Result<Vec<IpAddr>> {
    Ok(interface_addresses()?.into_iter().map(|(_, address)| address).collect())
}

/// Each of this machine's addresses, after the name of its interface.
pub fn interface_addresses() -> std::io::Result<Vec<(String, IpAddr)>> {
    let mut list: *mut libc::ifaddrs = std::ptr::null_mut();
    // SAFETY: the call writes one pointer.
    if unsafe { libc::getifaddrs(&mut list) } != 0 {
        return Err(std::io::Error::last_os_error());
    }
    let mut addresses = Vec::new();
    // SAFETY: the list is well formed until it is freed, each name ends in a NUL, and each address
    // is as long as its family says. An address may be unaligned, so it is copied out.
    unsafe {
        let mut next = list;
        while let Some(entry) = next.as_ref() {
            next = entry.ifa_next;
            let family = entry.ifa_addr.as_ref().map(|socket| libc::c_int::from(socket.sa_family));
            let address: IpAddr = match family {
                Some(libc::AF_INET) => {
                    let socket = entry.ifa_addr.cast::<libc::sockaddr_in>().read_unaligned();
                    Ipv4Addr::from(socket.sin_addr.s_addr.to_ne_bytes()).into()
                }
                Some(libc::AF_INET6) => {
                    let socket = entry.ifa_addr.cast::<libc::sockaddr_in6>().read_unaligned();
                    Ipv6Addr::from(socket.sin6_addr.s6_addr).into()
                }
                _ => continue,
            };
            // Linux gives an alias a label, such as eth0:1.
            let label = std::ffi::CStr::from_ptr(entry.ifa_name).to_string_lossy();
            let name = label.split(':').next().unwrap_or_default().to_owned();
            addresses.push((name, without_embedded_zone(address)));
        }
        libc::freeifaddrs(list);
    }
    Ok(addresses)
}

/// BSD kernels keep a link-local address's interface number inside the address.
pub fn without_embedded_zone(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) if address.is_unicast_link_local() => {
            let mut segments = address.segments();
            segments[1] = 0;
            segments.into()
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accounts_are_found_by_name() {
        assert_eq!(find_user("root"), Some(User { uid: 0, gid: 0 }));
        assert_eq!(find_user("no such user"), None);
        assert_eq!(find_user("root\0"), None);
    }
}
