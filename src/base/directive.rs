//! Splits the text of a configuration file or rule set into directives, as people save them.

/// The longest line, in bytes.
pub const LINE_LIMIT: usize = 4096;
const QUOTES: [char; 6] = ['"', '“', '”', '„', '«', '»'];

/// `KEYWORD word word "a quoted value"  # comment`
#[derive(Debug, PartialEq, Eq)]
pub struct Directive<'a> {
    /// The keyword is put in upper case, with `_` for `-`.
    pub keyword: String,
    pub values: Vec<&'a str>,
}

/// What is wrong, and on which line.
pub type Fault = (usize, String);

/// Calls `apply` with each directive and its line number, until one fails.
pub fn for_each(
    text: &str,
    mut apply: impl FnMut(usize, &Directive<'_>) -> Result<(), String>,
) -> Result<(), Fault> {
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    for (line, number) in text.split(line_end).zip(1..) {
        let outcome = parse(line).and_then(|found| found.map_or(Ok(()), |it| apply(number, &it)));
        outcome.map_err(|cause| (number, cause))?;
    }
    Ok(())
}

fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

fn parse(line: &str) -> Result<Option<Directive<'_>>, String> {
    if line.len() > LINE_LIMIT {
        return Err(format!("the line is longer than the limit of {LINE_LIMIT} bytes"));
    }
    let line = line.trim_matches(is_blank);
    if line.is_empty() || line.starts_with('#') {
        return Ok(None);
    }
    let (keyword, rest) = split_word(line, &['=']);
    let mut rest = rest.trim_start_matches(is_blank);
    rest = rest.strip_prefix('=').unwrap_or(rest);
    let mut values = Vec::new();
    loop {
        rest = rest.trim_start_matches(is_blank);
        if rest.is_empty() || rest.starts_with('#') {
            break;
        }
        if let Some(inside) = rest.strip_prefix(QUOTES) {
            values.push(quoted_value(inside)?);
            break;
        }
        if rest.starts_with(['\'', '‘', '’']) {
            return Err("a value goes in double quotes, not single ones".to_owned());
        }
        let (word, after) = split_word(rest, &[]);
        values.push(word);
        rest = after;
    }
    Ok(Some(Directive { keyword: keyword.to_ascii_uppercase().replace('-', "_"), values }))
}

fn split_word<'a>(text: &'a str, also_ends: &[char]) -> (&'a str, &'a str) {
    let ends = |c: char| is_blank(c) || c == '#' || QUOTES.contains(&c) || also_ends.contains(&c);
    text.split_at(text.find(ends).unwrap_or(text.len()))
}

/// A quoted value is the last on its line, so it may hold quotes without escapes: it ends at the
/// quote that only a comment follows.
fn quoted_value(inside: &str) -> Result<&str, String> {
    let closes = |&(at, quote): &(usize, &str)| {
        let after = inside[at + quote.len()..].trim_start_matches(is_blank);
        after.is_empty() || (after.starts_with('#') && after.matches(QUOTES).count() % 2 == 0)
    };
    match inside.match_indices(QUOTES).find(closes) {
        Some((at, _)) => Ok(&inside[..at]),
        None if inside.contains(QUOTES) => {
            Err("only a comment may follow the closing quote".to_owned())
        }
        None => Err("the closing quote is missing (was the line wrapped?)".to_owned()),
    }
}

impl<'a> Directive<'a> {
    pub fn single_value(&self) -> Result<&'a str, String> {
        match self.values[..] {
            [value] => Ok(value),
            [] => Err(format!("{} needs a value", self.keyword)),
            _ => Err(format!("{} takes one value; quote one that holds spaces", self.keyword)),
        }
    }

    /// Every word of every value; commas separate too.
    pub fn list(&self) -> Result<Vec<&'a str>, String> {
        let words = self.values.iter().flat_map(|value| value.split([',', ' ', '\t']));
        let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
        if words.is_empty() {
            return Err(format!("{} needs a value", self.keyword));
        }
        Ok(words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_lines_as_people_save_them() {
        for line in [
            "KEY_WORD a \"b # c\"",
            "\u{feff}key_word\ta\t“b # c”\r",
            "  Key-Word = a\u{a0}„b # c“ # a \"comment\"",
        ] {
            let expected = Directive { keyword: "KEY_WORD".to_owned(), values: vec!["a", "b # c"] };
            assert_eq!(parse(line), Ok(Some(expected)), "{line}");
        }
    }

    #[test]
    fn quotes_inside_quotes_need_no_escape() {
        assert_eq!(
            parse(r##"K "user "x" #1" # why"##).unwrap().unwrap().values,
            [r#"user "x" #1"#]
        );
    }

    #[test]
    fn faults_name_their_line() {
        let fault = for_each("# one\n\nK \"open\n", |_, _| Ok(())).unwrap_err();
        assert_eq!(fault, (3, "the closing quote is missing (was the line wrapped?)".to_owned()));
    }
}
