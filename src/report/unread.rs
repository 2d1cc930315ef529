//! The messages that tell why a source, a rule set or a line has given no events.

use crate::base::bytes::bits;
use crate::rules::unread::{Cause, Miss, Unread};

pub fn of_source(cause: Cause) -> Option<&'static str> {
    Some(match cause {
        Cause::None => return None,
        Cause::NoHeaders => {
            "no line has a syslog header that rlockout knows, so none counts; \
             for a daemon's own file or a container's output, give -tag with its name"
        }
        Cause::OtherPrograms => {
            "many lines have come, and none from a selected program; \
             if it has logged, check -service and which lines are sent here, or try -explain -v"
        }
        Cause::OtherTag => {
            "failed logins are coming under a tag that no rule set reads, so none counts; \
             if it is a container's name, give the container a FOLLOW, or the daemon's name as its log tag"
        }
    })
}

/// `services` are the names of the sets, in their order.
pub fn of_sets(unread: Unread, services: &[String]) -> impl Iterator<Item = String> + '_ {
    bits(unread.sets).filter_map(|number| services.get(number)).map(|name| {
        format!(
            "{name}: many of its lines have come, and no rule has known one; if logins have failed, \
             see what it needs in -service list, and run -explain -v on its log"
        )
    })
}

pub fn of_line(miss: Miss) -> String {
    match miss {
        Miss::NoHeader => "no header; for a daemon's own file, give -tag".to_owned(),
        Miss::OtherProgram(None) => "another program".to_owned(),
        Miss::OtherProgram(Some(rule)) => {
            format!("another program; under its daemon's tag, {rule} would count it")
        }
        Miss::NoRule(None) => "no rule matches".to_owned(),
        Miss::NoRule(Some(rule)) => format!("no rule matches; the nearest is {rule}"),
        Miss::Skipped => "known, and no failure".to_owned(),
        Miss::Incomplete => "not a whole message".to_owned(),
    }
}
