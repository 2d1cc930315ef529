//! Rules for messages that are JSON objects: a pattern for each of some fields.

use super::matcher::{Captures, Matcher};
use super::pattern::Pattern;
use crate::input::json::{self, Value, PATH_LIMIT};
use crate::input::lines::LINE_LIMIT;
use memchr::memmem;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Field {
    /// The place of its path in the set's `paths`.
    pub path: usize,
    pub pattern: Arc<Pattern>,
}

/// A message's values at the paths that a set names.
pub struct Document<'a> {
    /// Each as it is written, and decoded. None if it is not a string, number, boolean or array.
    values: Vec<Option<(&'a [u8], Vec<u8>)>>,
}

impl<'a> Document<'a> {
    pub fn parse(message: &'a [u8], paths: &[String]) -> Option<Self> {
        let mut values = [Value::Missing; PATH_LIMIT];
        let values = values.get_mut(..paths.len())?;
        json::pick_into(message, paths, values).then_some(())?;
        let decode = |&value: &Value<'a>| {
            let (Value::String(written) | Value::Scalar(written) | Value::Array(written)) = value
            else {
                return None;
            };
            let mut text = Vec::new();
            if !value.append_text(&mut text) {
                text.extend(written);
            }
            // The matcher takes no more than a line, and a pattern's literal text is at the ends.
            if text.len() > LINE_LIMIT {
                text.drain(LINE_LIMIT / 2..text.len() - LINE_LIMIT / 2);
            }
            Some((written, text))
        };
        Some(Self { values: values.iter().map(decode).collect() })
    }

    /// If every field matches, gives what they hold and the time stamp, which may be empty.
    pub fn matches(
        &self,
        fields: &[Field],
        matcher: &mut Matcher,
    ) -> Option<(Captures<'_>, &'a [u8])> {
        let (mut captures, mut stamp) = (Captures::default(), &[][..]);
        for Field { path, pattern } in fields {
            let (written, text) = self.values.get(*path)?.as_ref()?;
            matcher.matches(pattern, text).then_some(())?;
            let earlier_address = captures.address;
            let time = matcher.capture(text, &mut captures);
            // Between two places for text, the true address may have gone with the value's middle.
            if text.len() == LINE_LIMIT && pattern.spans > 1 {
                captures.address = earlier_address;
            }
            if let Some(time) = time {
                stamp = memmem::find(written, time).map_or(written, |at| &written[at..]);
            }
        }
        Some((captures, stamp))
    }
}

/// The longest text that every matching message holds, however its writer escapes signs.
pub fn literal<'a>(fields: &'a [Field], paths: &'a [String]) -> &'a [u8] {
    let texts =
        fields.iter().flat_map(|field| [&field.pattern.literal, paths[field.path].as_bytes()]);
    let words = texts.flat_map(|text| text.split(|&b| !b.is_ascii_alphabetic() && b != b' '));
    words.max_by_key(|words| words.len()).unwrap_or_default()
}
