//! Rewrites fail2ban's regexes, which are Python's with tags, in the regex library's syntax.

use crate::base::directive::LINE_LIMIT;
use crate::base::text::shown;

/// A header is taken off, or put back, before a regex sees the line. This is for what the cutting
/// of a time stamp leaves at the start of a message.
const PREFIX_LINE: &str = r"(?:\[\])?\s*";
/// The regexes for the tags only find where an address or a name is. Whether it is whole and valid is checked afterwards.
const IP4: &str = r"\d{1,3}(?:\.\d{1,3}){3}";
const IP6: &str =
    r"(?:(?:[[:xdigit:]]{1,4}:){6}|[[:xdigit:]:]*::)[[:xdigit:]:.]*(?:%[[:alnum:]._-]+)?";
const NAME: &str = r"[\w.-]*[[:alpha:]][\w.-]*";
const OF_SEVERAL_LINES: [&str; 5] =
    ["SKIPLINES", "F-MLFID", "F-MLFFORGET", "F-MLFGAINED", "F-NOFAIL"];

/// What a capturing group holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Host,
    User,
}

#[derive(Default)]
pub struct Translation {
    pub regex: String,
    /// The capturing groups, in the order of their numbers, which start at 1.
    pub groups: Vec<Group>,
}

/// Replaces `%%`, and each `%(name)s` by one of `definitions` or by our own.
pub fn interpolate(source: &str, definitions: &[(String, String)]) -> Result<String, String> {
    let (mut out, mut rest) = (String::new(), source);
    while let Some((before, after)) = rest.split_once('%') {
        out += before;
        let Some((name, after)) = after.strip_prefix('(').and_then(|it| it.split_once(")s")) else {
            out.push('%');
            rest = after.strip_prefix('%').unwrap_or(after);
            continue;
        };
        rest = after;
        out += match definitions.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some((_, text)) => text,
            None if name == "__prefix_line" => PREFIX_LINE,
            None => {
                let name = shown(name);
                return Err(format!(
                    "%({name})s is unknown: put DEFINE {name} regex \"...\" above it"
                ));
            }
        };
        if out.len() > LINE_LIMIT {
            return Err(format!(
                "with its definitions the regex is longer than the limit of {LINE_LIMIT} bytes"
            ));
        }
    }
    Ok(out + rest)
}

/// With a `marker`, the tags for an address match that regex in place of one.
pub fn translate(source: &str, marker: Option<&str>) -> Result<Translation, String> {
    let mut translator = Translator { rest: source, marker, out: Translation::default() };
    translator.sequence("", 0)?;
    Ok(translator.out)
}

struct Translator<'a> {
    rest: &'a str,
    marker: Option<&'a str>,
    out: Translation,
}

fn unsupported<T>(what: &str) -> Result<T, String> {
    Err(format!("{what} is not supported in a regex; see rlockout.conf(5)"))
}

impl<'a> Translator<'a> {
    fn take(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).inspect(|rest| self.rest = rest).is_some()
    }

    fn take_char(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    /// Takes up to and with `end`, if all that comes before it is allowed.
    fn take_until(&mut self, end: char, is_allowed: fn(u8) -> bool) -> Option<&'a str> {
        let (text, rest) = self.rest.split_once(end)?;
        text.bytes().all(is_allowed).then(|| self.rest = rest).map(|()| text)
    }

    fn put(&mut self, text: &str) {
        self.out.regex += text;
    }

    /// Outside brackets, a character of several bytes must repeat as one.
    fn put_literal(&mut self, character: char, in_brackets: bool) {
        self.put(if in_brackets { "" } else { "(?:" });
        for byte in character.encode_utf8(&mut [0; 4]).bytes() {
            self.put(&format!("\\x{byte:02x}"));
        }
        self.put(if in_brackets { "" } else { ")" });
    }

    /// Reads up to and with `end`, or to the end of the text if that is empty.
    fn sequence(&mut self, end: &str, depth: usize) -> Result<(), String> {
        if depth > 64 {
            return Err("the regex is nested deeper than the limit of 64".to_owned());
        }
        let mut after_repeat = false;
        while end.is_empty() || !self.take(end) {
            let Some(next) = self.take_char() else {
                return if end.is_empty() {
                    Ok(())
                } else {
                    Err(format!("bad regex: {end} is missing"))
                };
            };
            let follows_repeat = std::mem::replace(&mut after_repeat, "*+?".contains(next));
            match next {
                '+' if follows_repeat => return unsupported("a possessive repetition"),
                ')' => return Err("bad regex: unopened group".to_owned()),
                '\\' => self.escape(false)?,
                '[' => self.brackets()?,
                '(' => self.group(depth)?,
                '<' => self.tag(depth)?,
                '{' => after_repeat = self.count(),
                // Whether a space is left where the time stamp was depends on the log's source.
                '^' => self.put("(?:^ *)"),
                _ if next.is_ascii() => self.out.regex.push(next),
                _ => self.put_literal(next, false),
            }
        }
        Ok(())
    }

    /// False if the brace starts no count, and so is text.
    fn count(&mut self) -> bool {
        let is_part = |byte: u8| byte.is_ascii_digit() || byte == b',';
        let count = (!self.rest.starts_with('}')).then(|| self.take_until('}', is_part)).flatten();
        match count {
            Some(count) if count.starts_with(',') => self.put(&format!("{{0{count}}}")),
            Some(count) => self.put(&format!("{{{count}}}")),
            None => self.put(r"\{"),
        }
        count.is_some()
    }

    fn escape(&mut self, in_brackets: bool) -> Result<(), String> {
        match self.take_char().ok_or("bad regex: it ends in a backslash")? {
            '1'..='9' if !in_brackets => return unsupported("a back-reference"),
            first @ '0'..='7' => self.put_code(first as u32 & 7, 8, 2, in_brackets),
            'x' => self.put_code(0, 16, 2, in_brackets),
            'u' => self.put_code(0, 16, 4, in_brackets),
            'b' if in_brackets => self.put(r"\x08"),
            'A' if !in_brackets => self.put("(?:^ *)"),
            'Z' => self.put(r"\z"),
            // Python's \w takes the letters of every language.
            'w' => self.put(r"[\w\x80-\xff]"),
            'W' => self.put(r"[^\w\x80-\xff]"),
            other if other.is_ascii_alphanumeric() => self.put(&format!("\\{other}")),
            other => self.put_literal(other, in_brackets),
        }
        Ok(())
    }

    /// Reads the digits of a character's code, which follow those that gave `code`.
    fn put_code(&mut self, mut code: u32, radix: u32, most: usize, in_brackets: bool) {
        for digit in self.rest.chars().take(most).map_while(|digit| digit.to_digit(radix)) {
            (code, self.rest) = (code * radix + digit, &self.rest[1..]);
        }
        self.put_literal(char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER), in_brackets);
    }

    /// The library gives a meaning to `[`, `&&`, `--` and `~~` here, where Python has none.
    fn brackets(&mut self) -> Result<(), String> {
        let opening = if self.take("^") { "[^" } else { "[" };
        self.put(opening);
        loop {
            self.bracket_item()?;
            if !self.rest.starts_with("-]") && self.take("-") {
                self.put("-");
                self.bracket_item()?;
            }
            if self.take("]") {
                self.put("]");
                return Ok(());
            }
        }
    }

    fn bracket_item(&mut self) -> Result<(), String> {
        match self.take_char().ok_or("bad regex: ] is missing")? {
            '\\' => self.escape(true)?,
            other => self.put_literal(other, true),
        }
        Ok(())
    }

    fn group(&mut self, depth: usize) -> Result<(), String> {
        for (opening, what) in [
            ("?=", "look-around"),
            ("?!", "look-around"),
            ("?<=", "look-around"),
            ("?<!", "look-around"),
            ("?P=", "a back-reference"),
            ("?(", "a conditional group"),
            ("?>", "an atomic group"),
        ] {
            if self.take(opening) {
                return unsupported(&format!("{what}, ({opening}...),"));
            }
        }
        if self.take("?#") {
            return self
                .take_until(')', |_| true)
                .map(drop)
                .ok_or("bad regex: ) is missing".into());
        }
        if self.take("?P<") {
            return match self.take_until('>', |_| true).ok_or("bad regex: > is missing")? {
                "host" | "ip4" | "ip6" => self.replace_by_host(&[IP6, NAME, IP4], ")", depth),
                name => self.enclose(name == "user", ")", depth),
            };
        }
        if self.take("?") {
            let is_flag = |byte: u8| byte.is_ascii_alphabetic() || byte == b'-';
            let global = self.take_until(')', is_flag);
            let flags = global.or_else(|| self.take_until(':', is_flag));
            let flags = flags.ok_or("bad regex: unknown kind of group")?;
            // These choose between ASCII and Unicode, and matching is by bytes.
            let flags: String = flags.chars().filter(|flag| !"aLu".contains(*flag)).collect();
            if global.is_some() {
                self.put(&if flags.is_empty() { flags } else { format!("(?{flags})") });
                return Ok(());
            }
            self.put(&format!("(?{flags}:"));
            return self.sequence(")", depth + 1).map(|()| self.put(")"));
        }
        self.enclose(false, ")", depth)
    }

    fn enclose(&mut self, is_user: bool, end: &str, depth: usize) -> Result<(), String> {
        self.put(if is_user { "(" } else { "(?:" });
        self.out.groups.extend(is_user.then_some(Group::User));
        self.sequence(end, depth + 1).map(|()| self.put(")"))
    }

    fn tag(&mut self, depth: usize) -> Result<(), String> {
        let is_part = |byte: u8| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' | b'/');
        let is_tag = matches!(self.rest.as_bytes(), [b'A'..=b'Z', ..] | [b'/', b'F', b'-', ..]);
        match is_tag.then(|| self.take_until('>', is_part)).flatten() {
            None => self.put("<"),
            Some("HOST") => self.put_host(&[IP6, NAME, IP4]),
            Some("ADDR") => self.put_host(&[IP6, IP4]),
            Some("IP4") => self.put_host(&[IP4]),
            Some("IP6") => self.put_host(&[IP6]),
            Some("F-IP4") => self.replace_by_host(&[IP4], "</F-IP4>", depth)?,
            Some("F-IP6") => self.replace_by_host(&[IP6], "</F-IP6>", depth)?,
            Some("DNS") => self.put(&format!("(?:{NAME})")),
            Some("CIDR") => self.put(r"(?:\d+)"),
            Some("SUBNET") => {
                self.put("(?:");
                self.put_host(&[IP6, IP4]);
                self.put(r"(?:/\d+)?)");
            }
            Some(name) if OF_SEVERAL_LINES.contains(&name.trim_end_matches('/')) => {
                return unsupported(&format!("<{name}>, which joins several lines,"));
            }
            Some(name) if name.starts_with("F-") && !name.ends_with('/') => {
                let is_user = name == "F-USER" || name.starts_with("F-ALT_USER");
                self.enclose(is_user, &format!("</{name}>"), depth)?;
            }
            Some(name) => {
                return Err(format!("unknown tag <{}>; a literal < is written \\<", shown(name)));
            }
        }
        Ok(())
    }

    /// Drops the author's own regex for an address, which reaches up to `end`.
    fn replace_by_host(&mut self, forms: &[&str], end: &str, depth: usize) -> Result<(), String> {
        let (length, groups) = (self.out.regex.len(), self.out.groups.len());
        self.sequence(end, depth + 1)?;
        self.out.regex.truncate(length);
        self.out.groups.truncate(groups);
        self.put_host(forms);
        Ok(())
    }

    fn put_host(&mut self, forms: &[&str]) {
        let inside = self.marker.map_or_else(|| forms.join("|"), str::to_owned);
        self.put(&format!(r"(?:\[?({inside})\]?)"));
        self.out.groups.push(Group::Host);
    }
}
