//! What a reader sends: records of one size that hold addresses, numbers and rule indexes. The
//! filter checks each record, since log text may have subverted the reader.

use crate::base::event::{Event, Kind, Link, LoggedBy, COUNT_LIMIT};
use crate::rules::unread::{Cause, Unread};
use crate::sys::SandboxError;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub const SIZE: usize = 88;
/// Tells a reader to read what is in the pipe, and then end.
pub const STOP: u8 = b'.';
/// Tells a reader to end after the present line, so that one with new rules can go on from there.
pub const HAND_OVER: u8 = b'>';
/// Stands in `Message::End` for the end that `HAND_OVER` asks for.
pub const HANDED_OVER: i32 = -1;

/// How far a reader has come since its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub lines: u64,
    /// Lines that were too long.
    pub dropped: u64,
    /// The rule sets whose programs have written a line since the last report, one to a bit.
    pub services: u64,
    pub unread: Unread,
    /// The reader has taken the start of a line out of the log, and not yet its end.
    pub is_mid_line: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Message {
    Event(Event),
    Progress(Progress),
    /// The system refused one step of the reader's sandbox.
    Unconfined(SandboxError),
    /// The number of the error that ended the log, or 0, or `HANDED_OVER`.
    End(i32),
}

fn put_option<const N: usize>(out: &mut Vec<u8>, value: Option<[u8; N]>) {
    out.push(value.is_some().into());
    out.extend(value.unwrap_or([0; N]));
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*first)
    }

    fn byte(&mut self) -> Option<u8> {
        self.bytes().map(u8::from_le_bytes)
    }

    fn number(&mut self) -> Option<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    fn option<const N: usize>(&mut self) -> Option<Option<[u8; N]>> {
        let (is_some, value) = (self.byte()?, self.bytes()?);
        Some((is_some != 0).then_some(value))
    }

    fn count(&mut self) -> Option<u32> {
        Some(u32::from(u16::from_le_bytes(self.bytes()?)).min(COUNT_LIMIT))
    }
}

impl Message {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let end = out.len() + SIZE;
        match self {
            Self::Event(event) => encode_event(event, out),
            Self::Progress(Progress { lines, dropped, services, unread, is_mid_line }) => {
                out.extend([2, u8::from(*is_mid_line), unread.source as u8]);
                out.extend(
                    [unread.sets, *lines, *dropped, *services].map(u64::to_le_bytes).concat(),
                );
            }
            Self::Unconfined(refused) => out.extend([3].into_iter().chain(refused.to_bytes())),
            Self::End(error) => out.extend([4].into_iter().chain(error.to_le_bytes())),
        }
        out.resize(end, 0);
    }

    /// `kind_of` is given a rule's index and a group, and gives None if there is no such rule.
    pub fn decode(record: &[u8], kind_of: impl FnOnce(u16, u16) -> Option<Kind>) -> Option<Self> {
        let cursor = &mut Cursor(record);
        Some(match cursor.byte()? {
            1 => {
                let [index, group] = [cursor.bytes()?, cursor.bytes()?].map(u16::from_le_bytes);
                Self::Event(decode_event(cursor, kind_of(index, group)?)?)
            }
            2 => Self::Progress(Progress {
                is_mid_line: cursor.byte()? != 0,
                unread: Unread {
                    source: *Cause::ALL.get(usize::from(cursor.byte()?))?,
                    sets: cursor.number()?,
                },
                lines: cursor.number()?,
                dropped: cursor.number()?,
                services: cursor.number()?,
            }),
            3 => Self::Unconfined(SandboxError::from_bytes(cursor.bytes()?)?),
            4 => Self::End(i32::from_le_bytes(cursor.bytes()?)),
            _ => return None,
        })
    }
}

fn encode_event(event: &Event, out: &mut Vec<u8>) {
    out.push(1);
    out.extend(event.kind.index.to_le_bytes());
    out.extend(event.kind.group.to_le_bytes());
    let as_ipv6 = |address: IpAddr| match address {
        IpAddr::V4(address) => Ipv4Addr::to_ipv6_mapped(&address),
        IpAddr::V6(address) => address,
    };
    put_option(out, event.address.map(|address| as_ipv6(address).octets()));
    put_option(out, event.port.map(u16::to_le_bytes));
    put_option(out, event.pid.map(u32::to_le_bytes));
    put_option(out, event.prefix.map(u8::to_le_bytes));
    put_option(out, event.seconds.map(u32::to_le_bytes));
    put_option(out, event.issued.map(i64::to_le_bytes));
    put_option(out, event.account.map(u64::to_le_bytes));
    out.extend(event.origin.to_le_bytes());
    let link = match event.link {
        Link::None => (0, 0),
        Link::Process(id) => (1, id),
        Link::Session(id) => (2, id),
        Link::Endpoint => (3, 0),
    };
    let logged_by = match event.logged_by {
        LoggedBy::OneProgram => (0, 0),
        LoggedBy::Daemon(sets) => (1, sets),
        LoggedBy::Echo(sets) => (2, sets),
    };
    for (variant, value) in [link, logged_by] {
        out.push(variant);
        out.extend(value.to_le_bytes());
    }
    for count in [event.count, event.copies] {
        out.extend((count.min(COUNT_LIMIT) as u16).to_le_bytes());
    }
    out.push(event.is_local.into());
}

fn decode_event(cursor: &mut Cursor<'_>, kind: Kind) -> Option<Event> {
    Some(Event {
        kind,
        address: cursor.option::<16>()?.map(|octets| Ipv6Addr::from(octets).to_canonical()),
        port: cursor.option()?.map(u16::from_le_bytes),
        pid: cursor.option()?.map(u32::from_le_bytes),
        prefix: cursor.option()?.map(u8::from_le_bytes),
        seconds: cursor.option()?.map(u32::from_le_bytes),
        issued: cursor.option()?.map(i64::from_le_bytes),
        account: cursor.option()?.map(u64::from_le_bytes),
        origin: cursor.number()?,
        link: match (cursor.byte()?, cursor.number()?) {
            (0, _) => Link::None,
            (1, id) => Link::Process(id),
            (2, id) => Link::Session(id),
            (3, _) => Link::Endpoint,
            _ => return None,
        },
        logged_by: match (cursor.byte()?, cursor.number()?) {
            (0, _) => LoggedBy::OneProgram,
            (1, sets) => LoggedBy::Daemon(sets),
            (2, sets) => LoggedBy::Echo(sets),
            _ => return None,
        },
        count: cursor.count()?,
        copies: cursor.count()?,
        is_local: cursor.byte()? != 0,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::event::Meaning;

    #[test]
    fn an_event_arrives_whole_and_only_for_a_known_rule() {
        let kind = Kind { index: 300, group: 7, ..Kind::new("a.b", Meaning::Failure) };
        for address in ["203.0.113.5", "2001:db8::5"] {
            let event = Event {
                port: Some(65_535),
                pid: Some(99),
                is_local: true,
                prefix: Some(64),
                seconds: Some(u32::MAX),
                issued: Some(-1),
                origin: 1 << 63,
                account: Some(2),
                link: Link::Session(3),
                logged_by: LoggedBy::Echo(4),
                count: 5,
                copies: COUNT_LIMIT,
                ..Event::bare(kind, address.parse().ok())
            };
            let mut record = Vec::new();
            Message::Event(event).encode(&mut record);
            let decoded = Message::decode(&record, |index, group| {
                (index == 300 && group == 7).then_some(kind)
            });
            assert_eq!(format!("{decoded:?}"), format!("{:?}", Some(Message::Event(event))));
            assert!(Message::decode(&record, |_, _| None).is_none());
        }
    }
}
