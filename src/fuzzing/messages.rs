//! What a reader or a peer sends the owner, and what the owner answers.

use crate::base::event::{Kind, Meaning};
use crate::owner::protocol::{Reply, Request};
use crate::reader::message::Message;

/// Whatever is accepted is accepted again, as the same, once it has been encoded.
pub fn messages(data: &[u8]) {
    let from_a_reader = |record: &[u8]| {
        let kind =
            |index, group| Some(Kind { index, group, ..Kind::new("rule", Meaning::Failure) });
        let mut out = Vec::new();
        Message::decode(record, kind)?.encode(&mut out);
        Some(out)
    };
    let request = |frame: &[u8]| {
        let (mut out, (&tag, contents)) = (vec![0], frame.split_first()?);
        out[0] = Request::decode(tag, contents)?.encode(&mut out);
        Some(out)
    };
    let reply = |frame: &[u8]| {
        let (mut out, (&tag, contents)) = (vec![0], frame.split_first()?);
        out[0] = Reply::decode(tag, contents)?.encode(&mut out);
        Some(out)
    };
    for recode in [from_a_reader as fn(&[u8]) -> Option<Vec<u8>>, request, reply] {
        if let Some(once) = recode(data) {
            assert_eq!(recode(&once).as_ref(), Some(&once));
        }
    }
}
