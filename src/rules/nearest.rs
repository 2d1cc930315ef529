//! Guesses which rule was meant for a line that none matches.

use super::set::{Form, Rule, RuleSet};
use super::steps::Step;
use memchr::memmem;

/// Fewer bytes than this are shared by chance.
pub const LEAST_SHARED: usize = 6;

/// How many bytes of the rule's distinct words the message holds.
pub fn shared_text(set: &RuleSet, rule: &Rule, message: &[u8]) -> usize {
    let mut texts = set.literals(rule);
    for step in rule.patterns().flat_map(|pattern| &pattern.steps) {
        if let Step::Literal(text) = step {
            texts.push(text);
        }
    }
    if let Form::Json(fields) = &rule.form {
        texts.extend(fields.iter().map(|field| set.paths[field.path].as_bytes()));
    }
    let mut shared: Vec<&[u8]> = Vec::new();
    for word in texts.iter().flat_map(|text| text.split(|byte| !byte.is_ascii_alphanumeric())) {
        if word.len() > 2 && !shared.contains(&word) && memmem::find(message, word).is_some() {
            shared.push(word);
        }
    }
    shared.iter().map(|word| word.len()).sum()
}

#[cfg(test)]
mod tests {
    use crate::base::hash::Key;
    use crate::rules::{builtin, recogniser::Recogniser};

    #[test]
    fn the_nearest_rule_shares_the_most_words() {
        let mut own = super::RuleSet::new("app").unwrap();
        let rules = "FAILURE token \"bad token from <addr>\"\n\
            FAILURE password \"bad password for <user> from <addr>\"\n\
            FAILURE key regex \"unknown key from <HOST>$\"\n\
            FAILURE code json\nFIELD client.address \"<addr>\"";
        crate::base::directive::for_each(rules, |_, directive| own.apply(directive)).unwrap();
        let sshd = builtin::find("sshd").unwrap().load().unwrap();
        let recogniser = Recogniser::new(vec![sshd, own], Key(1, 2));
        for (message, expected) in [
            ("wrong password for bob from 192.0.2.1", Some("app.password")),
            ("unknown key from 192.0.2.1 port 1", Some("app.key")),
            (r#"{"client":{"address":"gate"}}"#, Some("app.code")),
            ("started from cron", None),
        ] {
            assert_eq!(recogniser.nearest(message.as_bytes(), 0b10), expected, "{message}");
        }
    }
}
