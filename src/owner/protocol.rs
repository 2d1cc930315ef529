//! What the owner and its peers say to each other. Two releases may meet here during an upgrade,
//! so a tag never changes its meaning.

use super::filter_info::FilterInfo;
use crate::base::event::{is_valid_name, rule_name, Event, Kind, Meaning, RemoteDecision};
use crate::base::fault::{gist, Fault};
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::Millis;
use crate::ledger::block::FOR_EVER;
use crate::reader::message::{self, Message};
use crate::report::log::Log;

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
    /// One of an earlier release does not answer a `Reply::Ping`.
    Join {
        sender: u64,
        saved: u64,
        answers: bool,
    },
    Pong,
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
    Welcome { key: Key, is_filter: bool },
    /// The filter's events up to this one are saved. It is also sent to show that the owner is alive.
    Saved(u64),
    /// All that is wrong now. It comes just before `State`.
    Faults(Vec<Fault>),
    /// The running filters, and the text of a state file.
    State { filters: Vec<FilterInfo>, state: Vec<u8> },
    /// All that the caller asked for is saved and in the firewall, unless this says why not.
    Finished(Option<String>),
    /// Asks for `Request::Pong`, which shows that a filter is not suspended.
    Ping,
    /// A message for the peer to write. It is dropped if the peer does not keep up.
    Log(Sink, String),
}

/// Where a message goes, by the `Log` method of that name, and its tag.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Sink {
    Warning = b'W',
    Detail = b'V',
    Stderr = b'E',
    File = b'L',
    Dump = b'D',
    Notify = b'N',
    // The rest are only for the owner's own log.
    Decision = 0,
    Notice,
    Fault,
}

impl Sink {
    const OF_PEERS: [Self; 6] =
        [Self::Warning, Self::Detail, Self::Stderr, Self::File, Self::Dump, Self::Notify];

    pub fn write(self, log: &Log, text: String) {
        match self {
            Self::Warning => log.warning(text),
            Self::Detail => log.detail(text),
            Self::Stderr => log.to_stderr(text),
            Self::File => log.to_file(&text),
            Self::Dump => log.dump(&text),
            Self::Notify => log.notify(text),
            Self::Decision => log.decision(text),
            Self::Notice => log.notice(text),
            Self::Fault => log.fault(&gist(&text), text),
        }
    }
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
            Self::Join { sender, saved, answers } => {
                put_numbers(out, b'j', [*sender, *saved, (*answers).into()])
            }
            Self::Pong => b'a',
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
            b'j' => Self::Join {
                sender: number(contents, 0)?,
                saved: number(contents, 1)?,
                answers: number(contents, 2) == Some(1),
            },
            b'a' => Self::Pong,
            b'e' => Self::Event(
                number(contents, 0)?,
                number(contents, 1)? as u32,
                decode_event(contents.get(16..)?)?,
            ),
            b'l' => Self::Lines(number(contents, 0)?),
            b'n' => Self::Seen(text().filter(|name| is_valid_name(name))?.to_owned()),
            b'b' => {
                let (network, length) = text()?.split_once(' ')?;
                let length = length.parse().ok().filter(|it| (0..=FOR_EVER).contains(it))?;
                Self::Block(network.parse().ok()?, (length > 0).then_some(length))
            }
            b'u' => {
                let mut words = text()?.split(' ');
                let (network, is_listed) = (words.next()?.parse().ok()?, words.next()? == "true");
                let entries = words.map_while(|word| word.parse().ok());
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
            Self::Ping => b'P',
            Self::Log(sink, text) => put_text(out, *sink as u8, text),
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
            b'P' => Self::Ping,
            _ => Self::Log(Sink::OF_PEERS.into_iter().find(|&sink| sink as u8 == tag)?, text()),
        })
    }
}
