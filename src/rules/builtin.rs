//! The rule sets that are compiled in. One costs nothing until it is selected.

use super::set::RuleSet;
use crate::base::directive;

pub struct Builtin {
    pub name: &'static str,
    /// Whether `all` selects it. Sets that count no logins stay out, and so do most whose lines
    /// a client can forge.
    pub in_all: bool,
    text: &'static str,
}

macro_rules! sets {
    (logins: $($login:literal)*; others: $($other:literal)*;) => {
        &[$(sets!($login, true),)* $(sets!($other, false),)*]
    };
    ($name:literal, $in_all:literal) => {
        Builtin { name: $name, in_all: $in_all, text: include_str!(concat!("sets/", $name, ".rules")) }
    };
}

pub const SETS: &[Builtin] = sets! {
    logins: "sshd" "dropbear" "pam"
        "postfix" "dovecot" "exim" "sendmail" "opensmtpd" "cyrus" "courier" "uwimap"
        "ftpd" "proftpd" "pure-ftpd" "vsftpd"
        "nginx" "apache" "caddy" "nextcloud" "gitea" "proxmox" "pfsense" "opnsense"
        "openvpn" "mysql" "postgresql" "mssql" "asterisk";
    others: "sshd-probes" "postfix-probes" "http-probes" "named" "netfilter" "rlockout"
        "roundcube" "xrdp" "webmin" "vaultwarden" "jellyfin" "home-assistant" "grafana" "authelia";
};

pub fn find(name: &str) -> Option<&'static Builtin> {
    SETS.iter().find(|set| set.name == name)
}

impl Builtin {
    pub fn load(&self) -> Result<RuleSet, String> {
        let mut set = RuleSet::new(self.name)?;
        directive::for_each(self.text, |_, directive| set.apply(directive))
            .map_err(|(line, cause)| format!("{}.rules:{line}: {cause}", self.name))?;
        set.check()?;
        Ok(set)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_set_loads_and_describes_itself() {
        for builtin in SETS {
            let set = builtin.load().unwrap();
            assert!(!set.counts.is_empty() && !set.needs.is_empty(), "{}", set.name);
            assert_eq!(set.warnings().next(), None);
        }
    }

    #[test]
    fn a_reload_makes_no_second_copy_of_a_name() {
        let load = || {
            let rules = SETS.iter().flat_map(|builtin| builtin.load().unwrap().rules);
            let lockouts = crate::rules::regex_rule::RegexRule::parse("a title:3:from ").unwrap();
            let kinds = rules.map(|rule| rule.kind).chain([lockouts.kind]);
            kinds.map(|kind| kind.name.as_ptr()).collect::<Vec<_>>()
        };
        assert_eq!(load(), load());
    }
}
