//! What the owner and its peers say to each other. Two releases may meet here during an upgrade,
//! so a tag never changes its meaning.

use super::filter_info::FilterInfo;
use crate::base::event::{is_valid_name, rule_name, Event, Kind, Meaning, RemoteDecision};
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::Millis;
use crate::ledger::block::FOR_EVER;
use crate::reader::message::{self, Message};
use crate::report::log::Log;
use crate::state::fields::Fields;

/// A meaning is sent as its index here, so new ones go at the end.
const MEANINGS: [Meaning; 8] = [
    Meaning::Failure,
    Meaning::Attempt,
    Meaning::Login,
    Meaning::Note,
    Meaning::Skip,
    Meaning::Remote(RemoteDecision::Block),
    Meaning::Remote(RemoteDecision::EndBlock),
    Meaning::Remote(RemoteDecision::Unblock),
];

pub enum Request {
    /// A filter's settings. They come first, and again when they change.
    FilterInfo(Box<FilterInfo>),
    /// The caller is a filter that goes by this number, and knows so many of its events to be saved.
    Join {
        sender: u64,
        saved: u64,
    },
    /// An event, after its number and its source's id. A filter numbers its events from 1, so that
    /// one which is sent again counts once.
    Event(u64, u32, Event),
    /// How many lines the filter has read in all.
    Lines(u64),
    /// A line of this service has come.
    Seen(String),
    Block(Network, Option<Millis>),
    /// A network, and the table's entries that overlap it, if the table can be listed.
    Unblock(Network, Option<Vec<Network>>),
    /// Has whatever has failed tried again, before the `Status` that follows is answered.
    Recheck,
    Status,
    /// Asks for the lists that SIGUSR1 logs.
    Dump,
    /// Asks for `Reply::Finished`.
    Finish,
}

pub enum Reply {
    /// The key that a filter's reader must hash names with, and whether the owner is a filter.
    Welcome {
        key: Key,
        is_filter: bool,
    },
    /// The filter's events up to this one are saved. It is also sent to show that the owner is alive.
    Saved(u64),
    /// All that is wrong now. It comes just before `State`.
    Faults(Vec<Fault>),
    /// The running filters, and the text of a state file.
    State {
        filters: Vec<FilterInfo>,
        state: Vec<u8>,
    },
    /// All that the caller asked for is saved and in the firewall, unless this says why not.
    Finished(Option<String>),
    // The rest are for the peer to log, each by the `Log` method of that name.
    Warning(String),
    Detail(String),
    Stderr(String),
    LogFile(String),
    Dump(String),
    /// The arguments for the `NOTIFY` command.
    Notify(String),
}

fn put_numbers<const N: usize>(out: &mut Vec<u8>, tag: u8, numbers: [u64; N]) -> u8 {
    out.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
    tag
}

fn put_text(out: &mut Vec<u8>, tag: u8, text: &str) -> u8 {
    out.extend(text.bytes());
    tag
}

fn number(contents: &[u8], position: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*contents.get(8 * position..)?.first_chunk()?))
}

impl Request {
    pub fn encode(&self, out: &mut Vec<u8>) -> u8 {
        match self {
            Self::FilterInfo(info) => put_text(out, b'p', &info.to_string()),
            Self::Join { sender, saved } => put_numbers(out, b'j', [*sender, *saved]),
            Self::Event(number, source, event) => {
                put_numbers(out, b'e', [*number, (*source).into()]);
                encode_event(event, out);
                b'e'
            }
            Self::Lines(lines) => put_numbers(out, b'l', [*lines]),
            Self::Seen(service) => put_text(out, b'n', service),
            Self::Block(network, length) => {
                put_text(out, b'b', &format!("{network} {}", length.unwrap_or(0)))
            }
            Self::Unblock(network, entries) => {
                let list: String = entries.iter().flatten().map(|it| format!(" {it}")).collect();
                put_text(out, b'u', &format!("{network} {}{list}", entries.is_some()))
            }
            Self::Recheck => b'r',
            Self::Status => b's',
            Self::Dump => b'd',
            Self::Finish => b'f',
        }
    }

    pub fn decode(tag: u8, contents: &[u8]) -> Option<Self> {
        let text = || std::str::from_utf8(contents).ok();
        Some(match tag {
            b'p' => Self::FilterInfo(Box::new(FilterInfo::parse(text()?)?)),
            b'j' => Self::Join { sender: number(contents, 0)?, saved: number(contents, 1)? },
            b'e' => Self::Event(
                number(contents, 0)?,
                number(contents, 1)? as u32,
                decode_event(contents.get(16..)?)?,
            ),
            b'l' => Self::Lines(number(contents, 0)?),
            b'n' => Self::Seen(text().filter(|name| is_valid_name(name))?.to_owned()),
            b'b' => {
                let mut fields = Fields::new(text()?, ' ');
                Self::Block(fields.value()?, fields.optional_length(FOR_EVER)?)
            }
            b'u' => {
                let mut fields = Fields::new(text()?, ' ');
                let (network, is_listed): (Network, bool) = (fields.value()?, fields.value()?);
                let entries = std::iter::from_fn(|| fields.value());
                Self::Unblock(network, is_listed.then(|| entries.collect()))
            }
            b'r' => Self::Recheck,
            b's' => Self::Status,
            b'd' => Self::Dump,
            b'f' => Self::Finish,
            _ => return None,
        })
    }
}

/// Writes the reader's record and then the rule's properties, since the owner may not have the rule.
fn encode_event(event: &Event, out: &mut Vec<u8>) {
    let kind = &event.kind;
    let meaning = MEANINGS.iter().position(|&it| it == kind.meaning).unwrap_or(0);
    let options = [kind.opens, kind.closes, kind.tentative, kind.excuses, kind.shows_logins];
    Message::Event(*event).encode(out);
    out.extend([meaning as u8, kind.threshold.unwrap_or(0)]);
    out.extend(options.map(u8::from));
    out.extend(kind.name.bytes());
}

fn decode_event(contents: &[u8]) -> Option<Event> {
    let (record, rule) = contents.split_at_checked(message::SIZE)?;
    let (&[meaning, threshold, options @ ..], name) = rule.split_first_chunk::<7>()?;
    let [opens, closes, tentative, excuses, shows_logins] = options.map(|option| option != 0);
    let name = rule_name(std::str::from_utf8(name).ok()?)?;
    let kind = Kind::new(name, *MEANINGS.get(usize::from(meaning))?);
    let threshold = Some(threshold).filter(|&count| count > 0);
    let kind = Kind { opens, closes, tentative, excuses, shows_logins, threshold, ..kind };
    match Message::decode(record, |_, group| Some(Kind { group, ..kind }))? {
        Message::Event(event) => Some(event),
        _ => None,
    }
}

impl Reply {
    pub fn encode(&self, out: &mut Vec<u8>) -> u8 {
        match self {
            Self::Welcome { key, is_filter } => {
                put_numbers(out, b'K', [key.0, key.1, (*is_filter).into()])
            }
            Self::Faults(faults) => {
                put_text(out, b'X', &String::from_iter(faults.iter().map(|it| it.to_line() + "\n")))
            }
            Self::Saved(number) => put_numbers(out, b'A', [*number]),
            // A NUL ends each filter's settings.
            Self::State { filters, state } => {
                out.extend(filters.iter().flat_map(|it| format!("{it}\0").into_bytes()));
                out.extend(state);
                b'S'
            }
            Self::Finished(refusal) => put_text(out, b'F', refusal.as_deref().unwrap_or_default()),
            Self::Warning(text) => put_text(out, b'W', text),
            Self::Detail(text) => put_text(out, b'V', text),
            Self::Stderr(text) => put_text(out, b'E', text),
            Self::LogFile(text) => put_text(out, b'L', text),
            Self::Dump(text) => put_text(out, b'D', text),
            Self::Notify(text) => put_text(out, b'N', text),
        }
    }

    pub fn decode(tag: u8, contents: &[u8]) -> Option<Self> {
        let text = || String::from_utf8_lossy(contents).into_owned();
        Some(match tag {
            b'K' => Self::Welcome {
                key: Key(number(contents, 0)?, number(contents, 1)?),
                // An earlier release does not say.
                is_filter: number(contents, 2) != Some(0),
            },
            b'X' => Self::Faults(text().lines().filter_map(Fault::from_line).collect()),
            b'A' => Self::Saved(number(contents, 0)?),
            b'S' => {
                let mut parts: Vec<&[u8]> = contents.split(|&byte| byte == 0).collect();
                let state = parts.pop()?.to_vec();
                let info = |text: &[u8]| FilterInfo::parse(std::str::from_utf8(text).ok()?);
                let filters = parts.into_iter().map(info).collect::<Option<_>>()?;
                Self::State { filters, state }
            }
            b'F' => Self::Finished(Some(text()).filter(|refusal| !refusal.is_empty())),
            b'W' => Self::Warning(text()),
            b'V' => Self::Detail(text()),
            b'E' => Self::Stderr(text()),
            b'L' => Self::LogFile(text()),
            b'D' => Self::Dump(text()),
            b'N' => Self::Notify(text()),
            _ => return None,
        })
    }

    /// Replies for the log are dropped if a peer does not keep up.
    pub fn is_for_the_log(&self) -> bool {
        matches!(
            self,
            Self::Warning(_)
                | Self::Detail(_)
                | Self::Stderr(_)
                | Self::LogFile(_)
                | Self::Dump(_)
                | Self::Notify(_)
        )
    }

    pub fn write_to(self, log: &Log) {
        match self {
            Self::Warning(text) => log.warning(text),
            Self::Detail(text) => log.detail(text),
            Self::Stderr(text) => log.to_stderr(text),
            Self::Notify(arguments) => log.notify(arguments),
            Self::LogFile(text) => log.to_file(&text),
            Self::Dump(text) => log.dump(&text),
            _ => {}
        }
    }
}
