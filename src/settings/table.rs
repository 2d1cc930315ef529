//! Defines each flag and directive once. The parsers, the text of `-h` and the guesses at a
//! misspelt name are all made from `TABLE`, and tests hold the manual and the completions to it.
//! `CONFLICTS` lists the settings that cannot be used together.

use super::builder::Builder;
use super::file::{read_follow, read_ignore, read_limit};
use super::unprivileged_user;
use crate::base::directive::Directive;
use crate::base::text::{number, shown};
use crate::base::time::{parse_length, parse_positive_length, Millis};
use crate::firewall::target::Target::{self, Helpers, IpfwRule, Recent};
use crate::firewall::tool::Tool;
use crate::ledger::policy::{add_limit, SHORTEST_PREFIX4, SHORTEST_PREFIX6, TRACKED_LIMIT};
use getopts::HasArg;
use std::path::PathBuf;

const RUNG_LIMIT: usize = 64;

// The headings in the text of `-h`.
const FIREWALLS: &str = "Firewalls\n";
const COUNTING: &str = "Counting\n";
const FILES: &str = "Files\n";
const TRYING: &str = "Trying it out\n";
const OPERATING: &str = "Operating; these find the installation, or list the flags of several\n";
const LAST: &str = "";

/// The order of the rows is the order in which flags are applied and listed. Of two names that are
/// equally near to a misspelt one, the earlier is suggested.
#[rustfmt::skip]
pub static TABLE: &[Setting] = &[
    firewall("pf").help(FIREWALLS, 1, "-pf TABLE, -npf TABLE", "a pf or NPF table"),
    firewall("ipfw")
        .help(FIREWALLS, 3, "-ipfw RULE", "an ipfw rule of this number for each address"),
    firewall("ipfwtbl").help(FIREWALLS, 2, "-ipfwtbl TABLE", "an ipfw table"),
    firewall("npf"),
    firewall("ipset")
        .help(FIREWALLS, 4, "-ipset SET", "the ipsets SET and SET6, created if missing"),
    firewall("nft").help(FIREWALLS, 5, "-nft TABLE", "the table inet TABLE, created if missing"),
    firewall("recent").help(FIREWALLS, 6, "-recent LIST", "an xt_recent list"),

    value("tool", |it, text| put(&mut it.tool, Tool::parse(text)?))
        .syntax(Syntax::Command)
        .path_if(|command| command.split(' ').next().is_some_and(|it| it.contains('/')))
        .help(FIREWALLS, 8, "-tool \"COMMAND\"", "run this in place of the firewall's program"),
    value("ban", |it, text| put(&mut it.settings.policy.ladder, parse_ladder(text)?))
        .syntax(Syntax::List)
        .flag_drops(|it| it.jitter = None)
        .help(COUNTING, 2, "-ban TIME[,TIME...]",
              "end blocks after this long; several are a ladder"),
    value("trust", |it, text| put(&mut it.settings.policy.trust, parse_positive_length(text)?))
        .help(COUNTING, 3, "-trust TIME", "four times the limits, this long after a login"),
    value("prefix4", |it, text| {
        put(&mut it.settings.policy.prefix4, number::<u8>(text, SHORTEST_PREFIX4..=32)?)
    })
    .help(COUNTING, 5, "-prefix4 LEN, -prefix6 LEN", "count and block by network (32, 64)"),
    value("prefix6", |it, text| put(&mut it.prefix6, number(text, SHORTEST_PREFIX6..=128)?)),
    value("tag", |it, text| it.services.set_tag(text))
        .help(COUNTING, 7, "-tag NAME", "the program that wrote lines without a header"),
    value("max", |it, text| {
        put(&mut it.settings.policy.max_tracked, number(text, 1..=TRACKED_LIMIT)?)
    })
    .help(COUNTING, 8, "-max N", "addresses tracked at once (65536)"),
    value("state", |it, text| match text {
        "" => Err("give a file, or none".to_owned()),
        _ => put(&mut it.state, is_state_file(text).then(|| PathBuf::from(text))),
    })
    .path_if(is_state_file)
    .names_installation()
    .help(FILES, 2, "-state FILE|none", "where counts and bans outlive a restart"),
    value("user", |it, name| match it.is_inherited() {
        true => Ok(()),
        false => put(&mut it.settings.user, unprivileged_user(name)?),
    })
    .help(FILES, 3, "-user NAME", "who reads the log (_rlockout, or else nobody)"),

    repeatable("limit", |it, text| add_limit(&mut it.limits, text.parse()?))
        .syntax(Syntax::Own(read_limit))
        .flag_drops(|it| it.limits.clear())
        .help(COUNTING, 1, "-limit COUNT/WINDOW[:BAN]",
              "block at this many failures; repeatable (5/1h)"),
    repeatable("ignore", |it, text| text.parse().map(|who| it.settings.policy.ignored.push(who)))
        .syntax(Syntax::Own(read_ignore))
        .help(COUNTING, 4, "-ignore ADDR[/LEN]", "never block; repeatable"),
    repeatable("service", |it, text| {
        text.split(',').try_for_each(|name| it.services.select(name.trim()))
    })
    .syntax(Syntax::List)
    .flag_drops(|it| it.services.deselect_all())
    .help(COUNTING, 6, "-service NAME[,NAME...]", "rule sets: names, all or list (sshd)"),

    switch("kill", |it| &mut it.kills)
        .flag_drops(|it| it.spares = false)
        .one_of(Choice::Connections)
        .help(FIREWALLS, 9, "-kill", "a block ends all of the address's connections"),
    value("notify", |it, text| it.helper(text).map(|tool| it.settings.notify = Some(tool)))
        .syntax(Syntax::Command)
        .without_flag(),
    statement("follow", read_follow),
    switch("spare", |it| &mut it.spares)
        .flag_drops(|it| it.kills = false)
        .one_of(Choice::Connections)
        .help(FIREWALLS, 10, "-spare", "it ends none; by default, those that failed to log in"),
    switch("collector", |it| &mut it.settings.is_collector)
        .names_installation()
        .help(FIREWALLS, 7, "-collector", "log decisions for other hosts; needs no firewall"),
    switch("v", |it| &mut it.settings.verbose)
        .long_keyword("verbose")
        .help(COUNTING, 9, "-v", "log every counted failure"),
    repeatable("forget", |it, text| {
        put(&mut it.settings.policy.forget, parse_positive_length(text)?)
    })
    .without_flag(),
    statement("rule", |it, directive| it.services.add_regex_rule(directive.single_value()?)),
    statement("ruleset", |it, directive| {
        it.services.begin_own_set(directive.single_value()?, it.line)
    }),

    lockout("flush", |it, text| it.helper(text).map(|tool| it.flush = Some(tool))),
    lockout("block", |it, text| it.helper(text).map(|tool| it.block = Some(tool)))
        .one_of(Choice::Firewall),
    lockout("unblock", |it, text| it.helper(text).map(|tool| it.unblock = Some(tool))),
    lockout("max_args", |it, text| put(&mut it.max_arguments, number(text, 1..=4096)?)),
    lockout("pipe", |it, path| put(&mut it.pipe, Some(path.into()))),
    lockout("log", |it, path| put(&mut it.settings.log_file, Some(path.into()))),
    lockout("lockout_min", |it, text| put(&mut it.least_ban, parse_positive_length(text)?)),
    lockout("lockout_jitter", |it, text| put(&mut it.jitter, parse_length(text)?)),
    lockout("pending_max", |it, text| {
        put(&mut it.settings.policy.pending_max, parse_positive_length(text)?)
    }),
    lockout("expire_interval", |it, text| {
        put(&mut it.settings.policy.sweep_interval, parse_length(text)?)
    }),

    flag("n", Purpose::DryRun).help(TRYING, 1, "-n", "print decisions and touch nothing"),
    flag("replay", Purpose::DryRun)
        .help(TRYING, 2, "-replay", "-n on the lines' own time stamps, with a summary"),
    flag("explain", Purpose::DryRun)
        .help(TRYING, 3, "-explain", "print what each recognised line counts for"),
    flag("check", Purpose::Operation(HasArg::No))
        .help(OPERATING, 1, "-check", "whether this installation really protects"),
    flag("status", Purpose::Operation(HasArg::No))
        .help(OPERATING, 2, "-status [-json|-prometheus]",
              "who is pending and blocked, why and until when"),
    flag("expire", Purpose::Operation(HasArg::No))
        .help(OPERATING, 5, "-expire", "end the bans that are over, if no filter is running"),
    flag("block", Purpose::Operation(HasArg::Yes))
        .help(OPERATING, 3, "-block ADDR[/LEN] [-for TIME|ever]", "block by hand"),
    flag("unblock", Purpose::Operation(HasArg::Yes))
        .help(OPERATING, 4, "-unblock ADDR[/LEN]", "free an address"),
    flag("h", Purpose::Other(HasArg::No)).help(LAST, 1, "-h, -V", "this text; the version"),
    flag("help", Purpose::Other(HasArg::No)),
    flag("V", Purpose::Other(HasArg::No)),
    flag("version", Purpose::Other(HasArg::No)),
    flag("c", Purpose::Other(HasArg::Yes))
        .path_if(|_| true)
        .names_installation()
        .help(FILES, 1, "-c FILE", "configuration file; a flag overrides it"),
    flag("for", Purpose::Other(HasArg::Yes)),
    flag("json", Purpose::Other(HasArg::No)),
    flag("prometheus", Purpose::Other(HasArg::No)),
];

type Test = fn(&Builder) -> bool;

/// Each conflict: the settings at fault, whether they are, and the error.
#[rustfmt::skip]
pub static CONFLICTS: &[(&[&str], Test, &str)] = &[
    (&["spare", "kill"],
     |it| it.kills && it.spares,
     "-spare cannot work with -kill: one leaves every connection alone, the other ends all"),
    (&["unblock", "flush"],
     |it| it.block.is_none() && (it.flush.is_some() || it.unblock.is_some()),
     "FLUSH and UNBLOCK need a BLOCK helper"),
    (&["ipfw", "ban", "lockout_min", "limit"],
     |it| matches!(it.target, Some(IpfwRule(_))) && it.has_ban_times(),
     "a ban time cannot work with -ipfw RULE, since ipfw deletes all rules of a number together: \
      use -ipfwtbl"),
    (&["block"],
     |it| matches!(it.target, Some(Helpers(_))) && it.unblock.is_none() && it.has_ban_times(),
     "a ban time cannot work without an UNBLOCK helper to end it"),
    (&["kill", "ipfw", "ipfwtbl", "npf"],
     |it| it.kills && it.target.as_ref().is_some_and(|target| !target.can_kill()),
     "-kill cannot work with this firewall, which cannot end one address's connections: \
      put the rule that drops before those that keep state"),
    (&["recent", "prefix4", "prefix6"],
     |it| matches!(it.target, Some(Recent(_)))
         && (it.settings.policy.prefix4, it.settings.policy.prefix6) != (32, 128),
     "a prefix cannot work with -recent, whose lists hold only single addresses"),
    (&["tool", "recent"],
     |it| matches!(it.target, Some(Recent(_) | Helpers(_))) && it.tool.is_some(),
     "-tool cannot work with -recent or helpers, which run no firewall program"),
];

/// Stores a value in its field, which may be an `Option`.
fn put<T>(field: &mut T, value: impl Into<T>) -> Result<(), String> {
    *field = value.into();
    Ok(())
}

fn is_state_file(text: &str) -> bool {
    !text.is_empty() && !text.eq_ignore_ascii_case("none")
}

fn parse_ladder(text: &str) -> Result<Vec<Millis>, String> {
    let rungs = text.split(',').map(|rung| parse_positive_length(rung.trim()));
    let rungs = rungs.collect::<Result<Vec<Millis>, String>>()?;
    if rungs.len() > RUNG_LIMIT || !rungs.is_sorted_by(|lower, higher| lower < higher) {
        return Err(format!(
            "each time must be longer than the one before, and there are at most {RUNG_LIMIT}"
        ));
    }
    Ok(rungs)
}

type Text = &'static str;
type SetValue = fn(&mut Builder, &str) -> Result<(), String>;
type ReadDirective = fn(&mut Builder, &Directive<'_>) -> Result<(), String>;

/// A flag, a directive, or both.
pub struct Setting {
    /// The flag's name, and in any case of letters the directive's keyword.
    pub name: &'static str,
    /// A second keyword, which is the one that the manual gives.
    long_keyword: Option<&'static str>,
    pub purpose: Purpose,
    has_flag: bool,
    /// None if there is no directive.
    pub syntax: Option<Syntax>,
    pub choice: Option<Choice>,
    /// Drops what the file has set and the flag replaces, where that is more than the field itself.
    pub flag_drops: fn(&mut Builder),
    /// Whether a value of the flag is a path, and so depends on the working directory.
    pub is_path: fn(&str) -> bool,
    /// A command that is given this flag does not search for its installation.
    pub names_installation: bool,
    /// Its line in `-h`: the heading, its place below that, the synopsis and the description.
    help: Option<(Text, u8, Text, Text)>,
}

pub enum Purpose {
    /// `Target::parse` knows it by its name.
    Firewall,
    /// It may be given only once.
    Value(SetValue),
    Repeatable(SetValue),
    Switch(fn(&mut Builder) -> &mut bool),
    DryRun,
    /// A command other than the filter and the dry runs.
    Operation(HasArg),
    /// A flag that `Flags` reads itself, or a directive whose syntax does all its work.
    Other(HasArg),
}

/// How a directive's words become the value that its flag would have.
#[derive(Clone, Copy)]
pub enum Syntax {
    Word,
    /// One word, which may not be blank.
    FilledWord,
    /// Words with spaces or commas between them.
    List,
    Command,
    Own(ReadDirective),
}

/// Settings of which only one can be in force, so that a flag for one overrides the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Firewall,
    Connections,
}

const fn flag(name: &'static str, purpose: Purpose) -> Setting {
    Setting {
        name,
        long_keyword: None,
        purpose,
        has_flag: true,
        syntax: None,
        choice: None,
        flag_drops: |_| {},
        is_path: |_| false,
        names_installation: false,
        help: None,
    }
}

const fn firewall(name: &'static str) -> Setting {
    flag(name, Purpose::Firewall).syntax(Syntax::Word).one_of(Choice::Firewall).names_installation()
}

const fn value(name: &'static str, set: SetValue) -> Setting {
    flag(name, Purpose::Value(set)).syntax(Syntax::Word)
}

const fn repeatable(name: &'static str, set: SetValue) -> Setting {
    flag(name, Purpose::Repeatable(set)).syntax(Syntax::Word)
}

const fn switch(name: &'static str, field: fn(&mut Builder) -> &mut bool) -> Setting {
    flag(name, Purpose::Switch(field)).syntax(Syntax::Word)
}

const fn statement(name: &'static str, read: ReadDirective) -> Setting {
    flag(name, Purpose::Other(HasArg::Yes)).syntax(Syntax::Own(read)).without_flag()
}

/// A directive that comes from the lockout daemon's configuration file.
const fn lockout(name: &'static str, set: SetValue) -> Setting {
    value(name, set).syntax(Syntax::FilledWord).without_flag()
}

impl Setting {
    const fn long_keyword(self, keyword: &'static str) -> Self {
        Self { long_keyword: Some(keyword), ..self }
    }

    const fn without_flag(self) -> Self {
        Self { has_flag: false, ..self }
    }

    const fn syntax(self, syntax: Syntax) -> Self {
        Self { syntax: Some(syntax), ..self }
    }

    const fn one_of(self, choice: Choice) -> Self {
        Self { choice: Some(choice), ..self }
    }

    const fn flag_drops(self, flag_drops: fn(&mut Builder)) -> Self {
        Self { flag_drops, ..self }
    }

    const fn path_if(self, is_path: fn(&str) -> bool) -> Self {
        Self { is_path, ..self }
    }

    const fn names_installation(self) -> Self {
        Self { names_installation: true, ..self }
    }

    const fn help(self, heading: Text, place: u8, form: Text, description: Text) -> Self {
        Self { help: Some((heading, place, form, description)), ..self }
    }

    pub fn keyword(&self) -> String {
        self.long_keyword.unwrap_or(self.name).to_ascii_uppercase()
    }

    pub fn has_value(&self) -> HasArg {
        match self.purpose {
            Purpose::Switch(_) | Purpose::DryRun => HasArg::No,
            Purpose::Operation(has_value) | Purpose::Other(has_value) => has_value,
            _ => HasArg::Yes,
        }
    }

    pub fn is_rival_of(&self, other: &Self) -> bool {
        self.choice.is_some() && self.choice == other.choice
    }

    /// Applies one value. A flag that only chooses a command sets nothing.
    pub fn set(&self, builder: &mut Builder, text: &str) -> Result<(), String> {
        match self.purpose {
            Purpose::Firewall => put(&mut builder.target, Target::parse(self.name, text)?),
            Purpose::Value(set) | Purpose::Repeatable(set) => set(builder, text),
            Purpose::Switch(field) => put(field(builder), parse_switch(text)?),
            Purpose::DryRun | Purpose::Operation(_) | Purpose::Other(_) => Ok(()),
        }
    }
}

fn parse_switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "yes" | "on" | "true" | "1" => Ok(true),
        "no" | "off" | "false" | "0" => Ok(false),
        _ => Err(format!("{} is not yes or no", shown(text))),
    }
}

pub fn flags() -> impl Iterator<Item = &'static Setting> {
    TABLE.iter().filter(|it| it.has_flag)
}

pub fn directives() -> impl Iterator<Item = &'static Setting> {
    TABLE.iter().filter(|it| it.syntax.is_some())
}

pub fn find_directive(keyword: &str) -> Option<&'static Setting> {
    let is_keyword = |name: &str| name.eq_ignore_ascii_case(keyword);
    directives().find(|it| is_keyword(it.name) || it.long_keyword.is_some_and(is_keyword))
}

/// The text of `-h`.
pub fn usage() -> String {
    let mut text = "\
usage: rlockout FIREWALL [OPTION...]            block by the log lines on stdin
       rlockout -n|-replay|-explain [OPTION...] [LOG...]  only print
       rlockout -check|-status|-block ADDR|-unblock ADDR|-expire
"
    .to_owned();
    let logs = (TRYING, u8::MAX, "LOG...", "read these, oldest first; they may be compressed");
    let mut lines: Vec<_> = flags().filter_map(|it| it.help).chain([logs]).collect();
    lines.sort_by_key(|&(_, place, ..)| place);
    for heading in [FIREWALLS, COUNTING, FILES, TRYING, OPERATING, LAST] {
        text += &format!("\n{heading}");
        for (_, _, form, description) in lines.iter().filter(|line| line.0 == heading) {
            let gap = if form.len() > 25 { "  " } else { " " };
            text += &format!("  {form:25}{gap}{description}\n");
        }
    }
    text + "\nTimes are whole numbers with s, m, h, d or w. See rlockout(8).\n"
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::set;
    use std::collections::BTreeSet;

    fn project_file(path: &str) -> String {
        std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    }

    /// The flags that are documented: `-help` and `-version` only catch a habit.
    fn documented(is_wanted: impl Fn(&Setting) -> bool) -> BTreeSet<&'static str> {
        let names = flags().filter(|it| is_wanted(it)).map(|it| it.name);
        names.filter(|name| !["help", "version"].contains(name)).collect()
    }

    fn flags_in(text: &str) -> BTreeSet<&str> {
        let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '-');
        words.filter_map(|word| word.strip_prefix('-')).collect()
    }

    fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
        text.split_once(start).unwrap().1.split_once(end).unwrap().0
    }

    /// The words to which an mdoc macro applies, in the heads of a list's items.
    fn marked<'a>(page: &'a str, wanted: &str) -> BTreeSet<&'a str> {
        let is_macro = |word: &str| matches!(word.as_bytes(), [b'A'..=b'Z', b'a'..=b'z']);
        let (mut found, mut previous) = (BTreeSet::new(), "");
        for line in page.lines() {
            if line.starts_with(".It ") || std::mem::replace(&mut previous, line) == ".It" {
                let mut current = "";
                for word in line.trim_start_matches('.').split(' ') {
                    if is_macro(word) {
                        current = word;
                    } else if current == wanted && ![",", "|"].contains(&word) {
                        found.insert(word);
                    }
                }
            }
        }
        found
    }

    #[test]
    fn no_name_is_defined_twice() {
        assert_eq!(flags().map(|it| it.name).collect::<BTreeSet<_>>().len(), flags().count());
        let keywords = || directives().map(Setting::keyword).chain(set::keywords().map(Into::into));
        assert_eq!(keywords().collect::<BTreeSet<_>>().len(), keywords().count());
    }

    #[test]
    fn the_usage_has_every_flag_and_no_other() {
        assert_eq!(flags_in(&usage()), documented(|_| true));
    }

    #[test]
    fn the_manual_has_every_flag_and_no_other() {
        let page = project_file("man/rlockout.8");
        let mut described = marked(between(&page, ".Sh OPTIONS", "\n.Sh "), "Fl");
        assert!(between(&page, ".Sh SYNOPSIS", "\n.Sh ").contains(".Fl h | V"));
        described.extend(["h", "V"]);
        assert_eq!(described, documented(|_| true));
    }

    #[test]
    fn the_manual_has_every_directive_and_no_other() {
        let page = project_file("man/rlockout.conf.5");
        let mut described = marked(&page, "Ic");
        // `FOLLOW` has a section of its own, whose items are the kinds of source.
        let sources = between(&page, ".Sh SOURCES", "\n.Sh ");
        let kinds = marked(sources, "Ic");
        described.retain(|it| !kinds.contains(it) && set::keywords().all(|known| known != *it));
        described.extend(sources.contains("FOLLOW").then_some("FOLLOW"));
        let keywords: Vec<String> = directives().map(Setting::keyword).collect();
        assert_eq!(described, keywords.iter().map(String::as_str).collect());
    }

    #[test]
    fn the_completions_know_every_flag_and_whether_it_takes_a_value() {
        let with_value = documented(|it| it.has_value() == HasArg::Yes);
        let bash = project_file("examples/packaging/completions/rlockout.bash");
        assert_eq!(flags_in(between(&bash, "fi\n        choices='", "'")), documented(|_| true));
        let cases = between(&bash, "case $previous in", "    *)").lines().map(str::trim_start);
        let patterns = cases.filter(|it| it.starts_with('-')).filter_map(|it| it.split(')').next());
        assert_eq!(patterns.flat_map(flags_in).collect::<BTreeSet<_>>(), with_value);

        let zsh = project_file("examples/packaging/completions/_rlockout");
        let named = |is_wanted: fn(&str) -> bool| -> BTreeSet<&str> {
            let lines = between(&zsh, "_arguments", "$logs").lines().filter(|it| is_wanted(it));
            lines.filter_map(|it| Some(it.split_once('[')?.0.rsplit_once('-')?.1)).collect()
        };
        assert_eq!(named(|_| true), documented(|_| true));
        assert_eq!(named(|line| line.contains("]:")), with_value);
        let repeats = documented(|it| matches!(it.purpose, Purpose::Repeatable(_)));
        assert_eq!(named(|line| line.contains("*-")), repeats);
    }
}
