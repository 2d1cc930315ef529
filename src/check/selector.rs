//! Reads a selector of syslog.conf, such as `auth.info;authpriv.info`.

/// The levels, from the least urgent. A level's rank is its index here.
const LEVELS: [&str; 8] = ["debug", "info", "notice", "warn", "err", "crit", "alert", "emerg"];
pub const INFO: usize = 1;

fn rank(level: &str) -> Option<usize> {
    LEVELS.iter().position(|it| level.starts_with(it))
}

/// The first `facility.level` in a set's `NEEDS`, if the selector has none of them.
pub fn lacking<'a>(selector: &str, needs: &'a str) -> Option<&'a str> {
    let mut first = None;
    for word in needs.split([' ', ';', ',']) {
        let Some((facility, level)) = word.split_once('.') else { continue };
        let level = rank(level.trim_start_matches('*')).or((level == "*").then_some(LEVELS.len()));
        let Some(level) = level else { continue };
        if may_select(selector, facility, level) {
            return None;
        }
        first = first.or(Some(word));
    }
    first
}

/// Whether the selector may pass this facility at this level. A later part overrides an earlier
/// one.
pub fn may_select(selector: &str, facility: &str, level: usize) -> bool {
    let mut selects = false;
    for part in selector.split(';') {
        let Some((facilities, least)) = part.trim().split_once('.') else {
            return true;
        };
        // `auth.info,mail.info` is accepted too, and is not read here.
        if least.contains('.') {
            return true;
        }
        if facilities.split(',').any(|it| it == "*" || it.eq_ignore_ascii_case(facility)) {
            selects = least != "none" && rank(least).is_none_or(|least| least <= level);
        }
    }
    selects
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_selector_must_have_a_facility_that_the_set_needs() {
        for (selector, needs, expected) in [
            ("auth.info;authpriv.info", "mail.info; LogLevel 10", Some("mail.info")),
            ("auth,mail.info", "mail.notice or local6.notice", None),
            ("*.notice", "auth.info;authpriv.info", Some("auth.info")),
            ("*.*;mail.none", "mail.info", Some("mail.info")),
            ("kern.warning", "kern.*, or ulogd's facility", None),
            ("auth.info", "notice or security in logger.conf", None),
        ] {
            assert_eq!(lacking(selector, needs), expected, "{selector}");
        }
    }
}
