//! Picks the values at some paths out of a line of JSON, in one pass and without allocating.
//!
//! The JSON crates refuse a document for one invalid byte, lone surrogate or unknown escape in a
//! string, and daemons copy all of these from their clients, who could so hide a guess. This parser
//! is strict about a document's structure and accepts anything inside its strings.

use super::{saturating_number, split_digits};
use crate::base::bytes::bits;
use memchr::{memchr, memchr2};

/// The paths that are still possible are kept as the bits of a word.
pub const PATH_LIMIT: usize = 64;
const DEPTH_LIMIT: usize = 64;

/// A value, as it is written in the document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Value<'a> {
    #[default]
    Missing,
    /// The path occurs twice with different values. One may be a client's, so neither is given.
    Ambiguous,
    Null,
    /// Without its quotes, and with its escapes not yet decoded.
    String(&'a [u8]),
    /// A number, `true` or `false`.
    Scalar(&'a [u8]),
    /// Without its brackets.
    Array(&'a [u8]),
    Object,
}

impl Value<'_> {
    /// Appends a decoded string, or the text of a number or boolean. False for any other value.
    pub fn append_text(self, out: &mut Vec<u8>) -> bool {
        match self {
            Self::String(text) | Self::Scalar(text) => decode(text, |piece| out.extend(piece)),
            _ => return false,
        }
        true
    }

    /// Like `append_text`, but also takes an array of numbers from 0 to 255, which is how
    /// journalctl writes a field that is not printable.
    pub fn append_bytes(self, out: &mut Vec<u8>) -> bool {
        let Self::Array(elements) = self else {
            return self.append_text(out);
        };
        let length = out.len();
        for element in elements.split(|&byte| byte == b',') {
            let (digits, rest) = split_digits(element.trim_ascii());
            match u8::try_from(saturating_number(digits)) {
                Ok(byte) if !digits.is_empty() && rest.is_empty() => out.push(byte),
                _ => {
                    out.truncate(length);
                    return false;
                }
            }
        }
        true
    }
}

/// The values at `paths`, if `text` is one whole JSON object. See `pick_into`.
pub fn pick<'a, const N: usize>(text: &'a [u8], paths: [&str; N]) -> Option<[Value<'a>; N]> {
    let mut values = [Value::Missing; N];
    pick_into(text, &paths, &mut values).then_some(values)
}

/// Sets each of `values` to what is at its path. False unless `text` is one whole JSON object.
///
/// A path is keys and array indexes joined by dots. A key of the outermost object may itself hold
/// dots; deeper keys may be a client's, and must not pass for two.
pub fn pick_into<'a>(text: &'a [u8], paths: &[impl AsRef<str>], values: &mut [Value<'a>]) -> bool {
    values.fill(Value::Missing);
    let count = paths.len().min(values.len()).min(PATH_LIMIT);
    let all = Wanted { paths: (0..count).fold(0, |all, number| all | 1 << number), offset: 0 };
    let mut parser = Parser { rest: text, paths, values };
    parser.value(all, 0) == Some(Value::Object) && parser.rest.trim_ascii().is_empty()
}

/// The paths that lead to or through a value, one to a bit.
#[derive(Clone, Copy)]
struct Wanted {
    paths: u64,
    /// Where the next key starts in each of them: past the end of one that leads no further.
    offset: usize,
}

struct Parser<'a, 'b, P> {
    rest: &'a [u8],
    paths: &'b [P],
    values: &'b mut [Value<'a>],
}

impl<'a, P: AsRef<str>> Parser<'a, '_, P> {
    fn take(&mut self, byte: u8) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(&[byte]).inspect(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, wanted: Wanted, depth: usize) -> Option<Value<'a>> {
        let value = if self.take(b'"') {
            Value::String(self.string()?)
        } else if self.take(b'{') {
            self.members(b'}', wanted, depth)?;
            Value::Object
        } else if self.take(b'[') {
            let inside = self.rest;
            self.members(b']', wanted, depth)?;
            Value::Array(&inside[..inside.len() - self.rest.len() - 1])
        } else {
            self.scalar()?
        };
        for number in
            bits(wanted.paths).filter(|&number| self.paths[number].as_ref().len() < wanted.offset)
        {
            let slot = &mut self.values[number];
            *slot = if [Value::Missing, value].contains(slot) { value } else { Value::Ambiguous };
        }
        Some(value)
    }

    /// Reads the rest of an object or array, up to and with `closer`.
    fn members(&mut self, closer: u8, wanted: Wanted, depth: usize) -> Option<()> {
        if self.take(closer) {
            return Some(());
        }
        for index in (0..).take_while(|_| depth < DEPTH_LIMIT) {
            let mut digits = [0; 20];
            let key = if closer == b']' {
                decimal(index, &mut digits)
            } else {
                let key = self.take(b'"').then(|| self.string())??;
                self.take(b':').then_some(key)?
            };
            self.value(self.below(wanted, key), depth + 1)?;
            if !self.take(b',') {
                return self.take(closer).then_some(());
            }
        }
        None
    }

    /// Those of the wanted paths that go on with `key`.
    fn below(&self, wanted: Wanted, key: &[u8]) -> Wanted {
        let mut below = Wanted { paths: 0, offset: 0 };
        for number in bits(wanted.paths) {
            let path = self.paths[number].as_ref().as_bytes();
            let mut rest = path.get(wanted.offset..);
            decode(key, |piece| {
                let fits = wanted.offset == 0 || !piece.contains(&b'.');
                rest = rest.and_then(|rest| rest.strip_prefix(piece)).filter(|_| fits);
            });
            if let Some(rest @ ([] | [b'.', ..])) = rest {
                below.paths |= 1 << number;
                below.offset = path.len() - rest.len() + 1;
            }
        }
        below
    }

    /// Reads the rest of a string, whose opening quote has been taken.
    fn string(&mut self) -> Option<&'a [u8]> {
        let mut end = 0;
        loop {
            end += memchr2(b'"', b'\\', self.rest.get(end..)?)?;
            if self.rest[end] == b'"' {
                let text = &self.rest[..end];
                self.rest = &self.rest[end + 1..];
                return Some(text);
            }
            end += 2;
        }
    }

    fn scalar(&mut self) -> Option<Value<'a>> {
        let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        let (text, rest) = self.rest.split_at(self.rest.iter().take_while(is_part).count());
        self.rest = rest;
        match text {
            b"null" => Some(Value::Null),
            b"true" | b"false" => Some(Value::Scalar(text)),
            _ => after_number(text)?.is_empty().then_some(Value::Scalar(text)),
        }
    }
}

fn after_number(text: &[u8]) -> Option<&[u8]> {
    fn after_digits(text: &[u8]) -> Option<&[u8]> {
        let (digits, rest) = split_digits(text);
        (!digits.is_empty()).then_some(rest)
    }
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let mut rest = text.strip_prefix(b"0").or_else(|| after_digits(text))?;
    if let [b'.', fraction @ ..] = rest {
        rest = after_digits(fraction)?;
    }
    if let [b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..] = rest {
        rest = after_digits(exponent)?;
    }
    Some(rest)
}

fn decimal(mut number: u64, digits: &mut [u8; 20]) -> &[u8] {
    let mut start = digits.len();
    loop {
        start -= 1;
        digits[start] = b'0' + (number % 10) as u8;
        number /= 10;
        if number == 0 {
            return &digits[start..];
        }
    }
}

/// Gives a string's text in pieces. An escape that JSON does not have, such as nginx's `\x22`,
/// stays as it is written, and a lone surrogate becomes U+FFFD.
fn decode(mut text: &[u8], mut give: impl FnMut(&[u8])) {
    while let Some(at) = memchr(b'\\', text) {
        give(&text[..at]);
        text = &text[at..];
        let (character, length) = match text.get(1) {
            Some(&byte @ (b'"' | b'\\' | b'/')) => (char::from(byte), 2),
            Some(b'b') => ('\u{8}', 2),
            Some(b'f') => ('\u{c}', 2),
            Some(b'n') => ('\n', 2),
            Some(b'r') => ('\r', 2),
            Some(b't') => ('\t', 2),
            _ => unicode_escape(text).unwrap_or(('\\', 1)),
        };
        give(character.encode_utf8(&mut [0; 4]).as_bytes());
        text = &text[length..];
    }
    give(text);
}

/// The character that one `\uXXXX` or a pair of them stands for, and their length.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        let add = |sum: u16, &digit: &u8| Some(sum << 4 | char::from(digit).to_digit(16)? as u16);
        digits.iter().try_fold(0, add)
    };
    let decoded = char::decode_utf16([unit(0)?, unit(6).unwrap_or(0)]).next()?;
    let character = decoded.unwrap_or(char::REPLACEMENT_CHARACTER);
    Some((character, 6 * character.len_utf16()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_at(document: &[u8], path: &str) -> Option<Vec<u8>> {
        let ([value], mut out) = (pick(document, [path]).expect("a document"), Vec::new());
        value.append_bytes(&mut out).then_some(out)
    }

    #[test]
    fn paths_lead_through_objects_and_arrays() {
        let document = br#" {"a": {"b": [1, {"c": "x"}], "d.e": 2}, "ab": -0.5e+3, "f.g": true,
            "\u0068": "", "n": null, "bytes": [104, 255,0], "big": [256], "o": {}, "e": []} "#;
        for (path, text) in [
            ("a.b.0", &b"1"[..]),
            ("a.b.1.c", b"x"),
            ("ab", b"-0.5e+3"),
            ("f.g", b"true"),
            ("h", b""),
            ("bytes", b"h\xff\0"),
        ] {
            assert_eq!(bytes_at(document, path).as_deref(), Some(text), "{path}");
        }
        for path in ["a", "a.b", "a.b.2", "a.d.e", "b", "c", "f", "n", "big", "o", "e", "ab.0"] {
            assert_eq!(bytes_at(document, path), None, "{path}");
        }
        assert_eq!(pick(document, ["n", "z"]), Some([Value::Null, Value::Missing]));
    }

    #[test]
    fn nothing_inside_a_string_spoils_the_document() {
        for (written, text) in [
            (&br#"\"\\\/\b\f\n\r\t"#[..], &b"\"\\/\x08\x0c\n\r\t"[..]),
            (br"\u00e9\ud83d\uDE00", "é😀".as_bytes()),
            (br"\ud83d\u0041\ude00\ud83d", "\u{fffd}A\u{fffd}\u{fffd}".as_bytes()),
            (br"\x22\u12", br"\x22\u12"),
            (b"\xff\0\t", b"\xff\0\t"),
            (br#"\",\"b\":\"2"#, br#"","b":"2"#),
        ] {
            let document = [br#"{"a":""#, written, br#"","b":"1"}"#].concat();
            assert_eq!(bytes_at(&document, "a").as_deref(), Some(text));
            assert_eq!(bytes_at(&document, "b").as_deref(), Some(&b"1"[..]));
        }
    }

    #[test]
    fn a_path_with_two_values_has_none() {
        let document = br#"{"a":1,"\u0061":2,"a":1,"b":{"c":1},"b.c":2,"d":3,"d":3}"#;
        let expected = [Value::Ambiguous, Value::Ambiguous, Value::Scalar(b"3")];
        assert_eq!(pick(document, ["a", "b.c", "d"]), Some(expected));
    }

    #[test]
    fn malformed_and_cut_documents_are_refused() {
        let deep = format!("{{\"a\":{}{}}}", "[".repeat(100_000), "]".repeat(100_000));
        let others = r#"[] "a" 1 {}{} {}x {,} {a:1} {"a"} {"a":} {"a":1,} {"a":[1,]} {"a":[1}}
            {"a":01} {"a":1.} {"a":1e} {"a":+1} {"a":nul} {"a":"b""c":1}"#;
        for text in others.split_whitespace().chain([deep.as_str()]) {
            assert_eq!(pick(text.as_bytes(), ["a"]), None, "{text:.40}");
        }
        let whole = br#"{"a":"}\\","b":[{"c":1}]}"#;
        for length in 0..=whole.len() {
            assert_eq!(pick(&whole[..length], ["a"]).is_some(), length == whole.len());
        }
    }
}
