//! Finds the invocations of a filter: the command lines that start one, in this host's syslog
//! configuration, rc scripts and systemd units.

use super::shell;
use crate::base::error::{Error, Status};
use crate::check::read_text;
use crate::settings::{self, Command, Flags, Settings};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const PREFIXES: [&str; 3] = ["etc", "usr/local/etc", "usr/pkg/etc"];
const UNIT_FOLDERS: [&str; 5] = [
    "etc/systemd/system",
    "run/systemd/system",
    "usr/local/lib/systemd/system",
    "usr/lib/systemd/system",
    "lib/systemd/system",
];
/// The word after these is still the program that a command runs.
const COMMAND_PREFIXES: [&str; 9] =
    ["exec", "doas", "sudo", "nice", "nohup", "then", "else", "do", "{"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Only syslog.conf has a selector, such as `auth.info;authpriv.info`.
    Syslog {
        selector: Option<String>,
    },
    /// `name` ends in `.service`, and `command` is its `ExecStart`. It need not be enabled.
    Unit {
        name: String,
        command: String,
    },
    /// The FreeBSD port's rc.d script, if rc.conf enables it. The path is where its flags are set.
    RcService {
        follows_auth_log: bool,
    },
    Script,
}

#[derive(Clone, Debug)]
pub struct Invocation {
    pub path: PathBuf,
    /// The path of rlockout, as the file writes it.
    pub program: PathBuf,
    /// The arguments, without the program's name and without those that the program would refuse.
    pub arguments: Vec<OsString>,
    /// The error that those would cause.
    pub flag_fault: Option<String>,
    pub kind: Kind,
    /// The settings that `arguments` give. None if they cannot be read, or name no firewall. No
    /// program that they name may be run, since it need not be safe.
    pub settings: Option<Settings>,
    /// Why a filter of this user's would refuse to start, if it would.
    pub refusal: Option<String>,
}

impl Invocation {
    /// None if the flags are not those of a filter.
    fn new(path: &Path, word: &str, flags: &[String], kind: &Kind) -> Option<Self> {
        let command = |arguments: &[OsString]| Flags::parse(arguments)?.command();
        let mut arguments: Vec<OsString> = flags.iter().map(OsString::from).collect();
        if flags.is_empty() || command(&arguments).is_ok_and(|it| it != Command::Filter) {
            return None;
        }
        let Prediction { mut settings, flag_fault, refusal } = predict(&arguments);
        if flag_fault.is_some() {
            arguments = without_faulty_flags(&arguments);
            settings = predict(&arguments).settings;
        }
        let refusal = flag_fault.clone().or(refusal);
        (command(&arguments) == Ok(Command::Filter)).then(|| Self {
            path: path.to_owned(),
            program: word.rsplit('=').next().unwrap_or(word).into(),
            arguments,
            flag_fault,
            kind: kind.clone(),
            settings: settings.filter(|it| it.firewall.is_some()),
            refusal: refusal
                .map(|cause| format!("the filter of {} would not start: {cause}", path.display())),
        })
    }

    /// Whether the filter would use this state file.
    pub fn uses(&self, state: Option<&Path>) -> bool {
        let state = state.map(|it| std::path::absolute(it).unwrap_or_else(|_| it.to_owned()));
        self.settings.as_ref().is_some_and(|it| it.state == state)
    }
}

/// What a filter that something else starts would make of its arguments.
#[derive(Default)]
struct Prediction {
    settings: Option<Settings>,
    /// What is wrong with the flags. A fault in the configuration file is not counted.
    flag_fault: Option<String>,
    refusal: Option<String>,
}

fn predict(arguments: &[OsString]) -> Prediction {
    let none = Prediction::default();
    let flags = match settings::parse(arguments) {
        Ok((_, flags)) => flags,
        Err(error) => return Prediction { flag_fault: Some(error.message), ..none },
    };
    // Whether this process can tell what that filter would find in its configuration file.
    let is_known = |path: PathBuf| match path.metadata() {
        _ if path.is_relative() => false,
        Ok(metadata) => metadata.is_file() && File::open(&path).is_ok(),
        Err(cause) => cause.kind() == ErrorKind::NotFound,
    };
    if !flags.configuration_file().is_none_or(is_known) {
        return Prediction { settings: preview(&flags), ..none };
    }
    let refusal = match settings::build(&flags, true) {
        Ok(settings) => {
            let refusal = settings.firewall().err().map(|error| error.message);
            return Prediction { settings: Some(settings), refusal, ..none };
        }
        Err(error) => Some(error.message),
    };
    // If only an unsafe file or program is refused, the settings still tell the installation.
    match settings::build(&flags, false) {
        Err(Error { status: Status::Usage, message }) => {
            Prediction { flag_fault: Some(message), refusal, ..none }
        }
        settings => Prediction { settings: settings.ok(), refusal, ..none },
    }
}

/// The settings that a filter with these flags would have. No permissions are checked, so nothing
/// that they name may be run.
pub(super) fn preview(flags: &Flags) -> Option<Settings> {
    // Reading a pipe or a terminal would wait.
    let is_readable = flags.configuration_file().is_none_or(|path| path.is_file());
    is_readable.then(|| settings::build(flags, false).ok())?
}

/// Leaves out each flag that is at fault, so that the others can tell which installation is meant.
fn without_faulty_flags(arguments: &[OsString]) -> Vec<OsString> {
    let mut kept = Vec::new();
    for words in arguments.chunk_by(|_, next| !next.as_encoded_bytes().starts_with(b"-")) {
        // Stray words may follow a flag's value, or a flag that takes none.
        let tries = [2, 1].into_iter().filter_map(|length| words.get(..length));
        let mut joined = tries.map(|flag| [&kept, flag].concat());
        kept = joined.find(|it| predict(it).flag_fault.is_none()).unwrap_or(kept);
    }
    kept
}

#[derive(Debug, Default)]
pub struct Invocations {
    /// Syslog daemons first, then scripts, then units.
    pub found: Vec<Invocation>,
    /// Files that may start a filter: they cannot be read, or its flags come from variables.
    pub unreadable: Vec<PathBuf>,
}

pub fn find() -> Invocations {
    find_under(Path::new("/"))
}

fn find_under(root: &Path) -> Invocations {
    let mut invocations = Invocations::default();
    for etc in PREFIXES.map(|prefix| root.join(prefix)) {
        invocations.read_syslog_conf(&etc.join("syslog.conf"), true);
        for (file, folder) in [
            ("rsyslog.conf", "rsyslog.d"),
            ("syslog-ng/syslog-ng.conf", "syslog-ng/conf.d"),
            ("syslog-ng.conf", "syslog-ng.d"),
        ] {
            let mut paths = invocations.files_in(&[etc.join(folder)], ".conf");
            paths.push(etc.join(file));
            for path in paths {
                let text = without_block_comments(&invocations.text_of(&path));
                let kind = Kind::Syslog { selector: None };
                text.lines().for_each(|line| invocations.search(line, &path, &kind));
            }
        }
    }
    for etc in PREFIXES.map(|prefix| root.join(prefix)) {
        let mut paths = invocations.files_in(&[etc.join("rc.d")], "");
        paths.extend(invocations.files_in(&[etc.join("init.d")], ""));
        paths.push(etc.join("rc.local"));
        paths.iter().for_each(|path| invocations.read_script(root, path));
    }
    let units = invocations.files_in(&UNIT_FOLDERS.map(|it| root.join(it)), ".service");
    units.iter().for_each(|path| invocations.read_unit(root, path));
    invocations
}

impl Invocations {
    fn cannot_read(&mut self, path: &Path) {
        if !self.unreadable.iter().any(|known| known == path) {
            self.unreadable.push(path.to_owned());
        }
    }

    /// Reads a file without its comment lines, and joins continued lines.
    fn text_of(&mut self, path: &Path) -> String {
        let read = read_text(path);
        if read.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::PermissionDenied) {
            self.cannot_read(path);
        }
        let mut text = String::new();
        for line in read.unwrap_or_default().lines() {
            if !line.trim_start().starts_with(['#', ';']) {
                text += line.strip_suffix('\\').unwrap_or(line);
                text.push(if line.ends_with('\\') { ' ' } else { '\n' });
            }
        }
        text
    }

    /// In the order of their names. A file in an earlier folder hides one of the same name.
    fn files_in(&mut self, folders: &[PathBuf], suffix: &str) -> Vec<PathBuf> {
        let mut by_name = BTreeMap::new();
        for folder in folders {
            let entries = std::fs::read_dir(folder);
            if entries.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::PermissionDenied) {
                self.cannot_read(folder);
            }
            for path in entries.into_iter().flatten().flatten().map(|entry| entry.path()) {
                let name = name_of(&path).to_owned();
                if name.ends_with(suffix) && !name.starts_with('.') && !name.ends_with('~') {
                    by_name.entry(name).or_insert(path);
                }
            }
        }
        by_name.into_values().collect()
    }

    /// syslogd follows `include` only in its main file.
    fn read_syslog_conf(&mut self, path: &Path, is_main: bool) {
        for line in self.text_of(path).lines() {
            let Some((selector, action)) = line.trim().split_once([' ', '\t']) else { continue };
            if selector == "include" && is_main {
                for included in self.files_in(&[action.trim().into()], ".conf") {
                    self.read_syslog_conf(&included, false);
                }
            } else if let Some((selector, command)) = line.split_once('|') {
                // NetBSD allows + and - before an action.
                let selector = selector.trim_end_matches(['+', '-']).trim().to_owned();
                self.search(command, path, &Kind::Syslog { selector: Some(selector) });
            }
        }
    }

    fn read_script(&mut self, root: &Path, path: &Path) {
        let text = self.text_of(path);
        if !text.contains("rlockout") {
            return;
        }
        if text.contains("${rlockout_logfile:=") {
            return self.read_rc_service(root, path, &text);
        }
        text.lines().for_each(|line| self.search(line, path, &Kind::Script));
        // rc.subr takes the program and its flags from two variables.
        let value = |name: &str| {
            let assigned = text.lines().find_map(|line| line.strip_prefix(name))?;
            shell::commands(assigned).into_iter().flatten().next()
        };
        for (program, flags) in [("command=", "command_args="), ("daemon=", "daemon_flags=")] {
            if let Some(program) = value(program).filter(|it| is_rlockout(it)) {
                let flags = value(flags).unwrap_or_else(|| "$flags".to_owned());
                self.search(&format!("{program} {flags}"), path, &Kind::Script);
            }
        }
    }

    /// Of the files that rc.subr reads, the last to set a variable wins.
    fn read_rc_service(&mut self, root: &Path, script: &Path, text: &str) {
        let mut files = vec![root.join("etc/rc.conf"), root.join("etc/rc.conf.local")];
        for etc in PREFIXES {
            let own = root.join(etc).join("rc.conf.d/rlockout");
            files.append(&mut self.files_in(std::slice::from_ref(&own), ""));
            files.push(own);
        }
        let mut variable = |name: &str| {
            let mut found = (value_after(text, &format!("${{{name}:=")), script);
            found.0.pop(); // The closing brace.
            for path in &files {
                let value = value_after(&self.text_of(path), &format!("{name}="));
                if !value.is_empty() {
                    found = (value, path);
                }
            }
            found
        };
        let enable = variable("rlockout_enable").0.to_ascii_lowercase();
        let follows_auth_log = variable("rlockout_logfile").0.ends_with("/auth.log");
        let (flags, path) = variable("rlockout_flags");
        if ["yes", "true", "on", "1"].contains(&enable.as_str()) {
            let line = format!("{} {flags}", value_after(text, "\ncommand="));
            self.search(&line, path, &Kind::RcService { follows_auth_log });
        }
    }

    fn read_unit(&mut self, root: &Path, unit: &Path) {
        let name = name_of(unit);
        // An alias has a link to another name, and a masked unit has one to /dev/null.
        if unit.read_link().is_ok_and(|target| name_of(&target) != name) {
            return;
        }
        let drop_ins = UNIT_FOLDERS.map(|it| root.join(it).join(format!("{name}.d")));
        let mut paths = self.files_in(&drop_ins, ".conf");
        paths.insert(0, unit.to_owned());
        let first = self.found.len();
        for path in paths {
            for line in self.text_of(&path).lines() {
                match line.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
                    Some(("ExecStart", "")) => self.found.truncate(first),
                    Some(("ExecStart", command)) => {
                        let kind = Kind::Unit { name: name.into(), command: command.into() };
                        self.search(command.trim_start_matches(['-', '+', '!', ':']), &path, &kind);
                    }
                    _ => {}
                }
            }
        }
    }

    fn search(&mut self, line: &str, path: &Path, kind: &Kind) {
        self.search_text(line, true, path, kind);
    }

    /// Adds the invocations in one line. It looks inside quotes too, where `sh -c`, rsyslog and
    /// syslog-ng have their commands. `is_code` is false for quoted text that may be a message.
    fn search_text(&mut self, line: &str, is_code: bool, path: &Path, kind: &Kind) {
        if !line.contains("rlockout") && !line.contains("pipe-reader") {
            return;
        }
        for words in shell::commands(line) {
            if words.first().is_some_and(|it| ["echo", "printf", "logger"].contains(&&**it)) {
                continue;
            }
            for (index, word) in words.iter().enumerate() {
                // The shipped pipe-reader.sh takes a group before the filter's flags.
                let skipped = if word.contains(' ') {
                    if word.len() < line.len() {
                        let is_code = is_code && holds_code(&words[..index], word, kind);
                        self.search_text(word, is_code, path, kind);
                    }
                    continue;
                } else if is_rlockout(word) {
                    1
                } else if name_of(Path::new(word)).contains("pipe-reader") {
                    2
                } else {
                    continue;
                };
                let flags = words.get(index + skipped..).unwrap_or_default();
                let Some(invocation) = Invocation::new(path, word, flags, kind) else { continue };
                let is_faulty = invocation.flag_fault.is_some();
                if flags.iter().any(|it| it.contains(['$', '%'])) {
                    self.cannot_read(path);
                } else if (!is_faulty && invocation.settings.is_some())
                    || (is_code && is_run(&words[..index], word, flags, &invocation))
                {
                    // The flags are cut short at a command in backquotes.
                    if is_faulty && line.contains('`') {
                        self.cannot_read(path);
                    } else {
                        self.found.push(invocation);
                    }
                    break;
                }
            }
        }
    }
}

/// Whether a quoted word is a command line, as it is after `sh -c` or in `command_args=`.
fn holds_code(before: &[String], word: &str, kind: &Kind) -> bool {
    let is_assigned = word.split(' ').next().is_some_and(|it| it.contains('='));
    *kind == (Kind::Syslog { selector: None })
        || before.last().is_some_and(|flag| flag.starts_with('-') && flag.ends_with('c'))
        || (is_assigned && word.contains("bin/"))
}

/// Whether the word is the program that is run. Flags that would not start a filter are no sign of
/// that, since they may be another command's, as in `pgrep rlockout -u root`.
fn is_run(before: &[String], word: &str, flags: &[String], invocation: &Invocation) -> bool {
    if before.iter().all(|it| COMMAND_PREFIXES.contains(&name_of(Path::new(it)))) {
        let is_flag = |it: &String| {
            it.starts_with('-') && it.trim_start_matches('-').starts_with(char::is_alphabetic)
        };
        // With `@`, systemd takes the next word for the program's name.
        return match invocation.kind {
            Kind::RcService { .. } | Kind::Syslog { selector: Some(_) } => true,
            _ => !word.starts_with('@') && flags.first().is_some_and(is_flag),
        };
    }
    // Before `--`, the flags are those of a wrapper such as start-stop-daemon.
    word.contains("bin/")
        && !flags.iter().any(|it| it == "--")
        && Flags::parse(&invocation.arguments).is_ok_and(|it| it.names_an_installation())
}

fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

/// The shell word after the last `start` that is not in a comment. In quotes it may span lines.
fn value_after(text: &str, start: &str) -> String {
    let mut rest = text;
    while let Some((before, _)) = rest.rsplit_once(start) {
        if !before.rsplit('\n').next().is_some_and(|line| line.contains('#')) {
            // The empty quotes make a word even of nothing.
            let line = format!("''{}", &text[before.len() + start.len()..]).replace('\n', " ");
            return shell::commands(&line).into_iter().flatten().next().unwrap_or_default();
        }
        rest = before;
    }
    String::new()
}

fn is_rlockout(word: &str) -> bool {
    matches!(word.rsplit(['/', '=']).next(), Some("rlockout"))
}

/// Takes out rsyslog's `/* */` comments. A `/*` within a word is a pattern of file names, and
/// stays.
fn without_block_comments(text: &str) -> String {
    let (mut kept, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("/*") {
        kept += before;
        let is_comment = kept.chars().next_back().is_none_or(char::is_whitespace);
        rest = after.split_once("*/").filter(|_| is_comment).map_or(after, |(_, rest)| rest);
    }
    kept + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example(name: &str) -> String {
        std::fs::read_to_string(format!("{}/examples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    }

    /// Each invocation as `FILE: ARGUMENT,...`, and each unreadable file as `FILE?`.
    fn found_in(test: &str, files: &[(&str, &str)]) -> (Vec<String>, Invocations) {
        let root = std::env::temp_dir().join(format!("rlockout-{test}-{}", std::process::id()));
        for (path, text) in files {
            std::fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), text.replace("ROOT", root.to_str().unwrap())).unwrap();
        }
        let invocations = find_under(&root);
        std::fs::remove_dir_all(&root).unwrap();
        let found = invocations.found.iter().map(|it| {
            format!("{}: {}", name_of(&it.path), it.arguments.join(",".as_ref()).to_str().unwrap())
        });
        let unreadable = invocations.unreadable.iter().map(|it| format!("{}?", name_of(it)));
        (found.chain(unreadable).collect(), invocations)
    }

    #[test]
    fn finds_the_shipped_examples() {
        let (found, invocations) = found_in(
            "examples",
            &[
                ("etc/syslog.conf", "include ROOT/etc/syslog.d\n"),
                ("etc/syslog.d/bsd.conf", &example("bsd/openbsd/syslog.conf")),
                ("etc/rsyslog.d/fleet.conf", &example("fleet/collector.conf")),
                ("etc/rsyslog.d/nft.conf", &example("linux/rsyslog/nft.conf")),
                ("etc/syslog-ng/conf.d/ng.conf", &example("linux/syslog-ng/rlockout.conf")),
                ("lib/systemd/system/r.service", &example("linux/systemd/rlockout.service")),
            ],
        );
        assert_eq!(
            found,
            [
                "bsd.conf: -pf,lockout,-trust,30d,-tool,doas -n /sbin/pfctl",
                "fleet.conf: -collector,-trust,30d,-ban,1h",
                "nft.conf: -nft,lockout,-trust,30d",
                "ng.conf: -nft,lockout,-trust,30d",
                "r.service: -c,/etc/rlockout.conf",
            ]
        );
        let state = Path::new(crate::sys::STATE_DIRECTORY).join("lockout.pf.state");
        let for_state = invocations.found.into_iter().filter(|it| it.uses(Some(&state)));
        let kinds: Vec<Kind> = for_state.map(|it| it.kind).collect();
        assert_eq!(kinds, [Kind::Syslog { selector: Some("auth.info;authpriv.info".into()) }]);
    }

    #[test]
    fn the_ports_script_counts_once_rc_conf_enables_it() {
        let script =
            example("packaging/freebsd-port/files/rlockout.in").replace("%%PREFIX%%", "/usr/local");
        for (rc_conf, own, expected) in [
            ("", "", ""),
            ("rlockout_flags='-pf a'\n#rlockout_enable=YES\n", "", ""),
            ("rlockout_enable=YES\n", "rlockout_enable=\"NO\"\n", ""),
            ("rlockout_enable=\"YES\"\n", "", "rlockout: -pf,lockout,-trust,30d,-ban,1d"),
            ("rlockout_flags='-pf a' # rlockout_flags=b\n", "rlockout_enable=on", "rc.conf: -pf,a"),
            (
                "rlockout_enable=YES\nrlockout_flags='-pf a'\n",
                "rlockout_flags=\"-pf b\n -tool 'doas pfctl'\"\nother=1\n",
                "rlockout: -pf,b,-tool,doas pfctl",
            ),
            ("rlockout_enable=YES\nrlockout_flags=\"-pf $table\"\n", "", "rc.conf?"),
        ] {
            let files = [
                ("usr/local/etc/rc.d/rlockout", script.as_str()),
                ("etc/rc.conf", rc_conf),
                ("etc/rc.conf.d/rlockout", own),
            ];
            assert_eq!(found_in("rc", &files).0.join("; "), expected, "{rc_conf}");
        }
    }

    #[test]
    fn a_faulty_command_line_is_found_with_its_fault_and_its_other_flags() {
        let script =
            example("packaging/freebsd-port/files/rlockout.in").replace("%%PREFIX%%", "/usr/local");
        let places = [
            ("etc/syslog.conf", "auth.info\t|exec /usr/sbin/rlockout FLAGS"),
            ("etc/rc.conf", "rlockout_enable=YES\nrlockout_flags='FLAGS'"),
            ("etc/rsyslog.conf", r#"action(type="omprog" binary="/usr/sbin/rlockout FLAGS")"#),
            ("etc/syslog-ng.conf", r#"destination d { program("rlockout FLAGS"); };"#),
            ("etc/systemd/system/a.service", "ExecStart=/bin/sh -ec 'exec rlockout FLAGS'"),
            ("etc/rc.local", "tail -F log | nohup rlockout FLAGS &"),
        ];
        for (flags, kept, fault) in [
            ("-pf a -ignroe ::1 -ban 1d", "-pf,a,-ban,1d", "unknown flag -ignroe"),
            ("-ban soon -pf a", "-pf,a", "-ban: "),
            ("-pf a ban 1d -v", "-pf,a,-v", "unexpected argument ban"),
            ("-pf a -service postfx", "-pf,a", "postfx"),
            ("-pf a -trust", "-pf,a", "-trust needs a value"),
            ("-fp a", "", "unknown flag -fp"),
            ("-ban 1d", "-ban,1d", "no firewall is named"),
            ("-c /nonexistent", "-c,/nonexistent", "/nonexistent: "),
        ] {
            for (path, text) in places {
                let text = text.replace("FLAGS", flags);
                let files = [(path, &*text), ("usr/local/etc/rc.d/rlockout", &script)];
                let (found, invocations) = found_in("faulty", &files);
                assert_eq!(found, [format!("{}: {kept}", name_of(Path::new(path)))], "{text}");
                let refusal = invocations.found[0].refusal.clone().unwrap();
                assert!(refusal.contains(path) && refusal.contains(fault), "{refusal}");
            }
        }
    }

    #[test]
    fn a_wrapper_does_not_hide_a_faulty_flag() {
        let line = "daemon -t rlockout -f /usr/sbin/rlockout -pf a -ignroe ::1";
        assert_eq!(found_in("wrapper", &[("etc/rc.local", line)]).0, ["rc.local: -pf,a"]);
    }

    #[test]
    fn a_mention_is_no_faulty_command_line() {
        let script = r#"pgrep rlockout -u root
            grep rlockout -c /etc/passwd
            useradd rlockout -c filter -s /bin/false
            install -d /var/db/rlockout -m 700
            chmod 755 /usr/sbin/rlockout -v
            service rlockout restart
            start-stop-daemon --start --exec /usr/sbin/rlockout --background -- -pf a
            warn "rlockout -pf a has failed"
            usage="rlockout -pf TABLE [flag ...]"
            rlockout is started below
            rlockout -pf a -ignroe ::1 -expire"#;
        let rsyslog = r#":programname, isequal, "rlockout" -/var/log/rlockout
            if $msg contains "rlockout has blocked" then stop"#;
        let files = [
            ("etc/rc.local", script),
            ("etc/rsyslog.conf", rsyslog),
            ("etc/systemd/system/a.service", "ExecStart=journalctl -u rlockout -f"),
            ("etc/systemd/system/b.service", "ExecStart=@/usr/sbin/rlockout name -pf a"),
            ("etc/init.d/quoted", "rlockout -pf a -ignore `cat address`"),
        ];
        assert_eq!(found_in("mention", &files).0, ["quoted?"]);
    }

    #[test]
    fn comments_other_commands_and_overridden_units_do_not_count() {
        let script = "# rlockout -pf a\ntrue # rlockout -pf b\nrlockout -pf c -expire\n\
            echo 'rlockout -pf d'\ntail -F log | rlockout \\\n -pf e 2>/dev/null &\n\
            /usr/local/sbin/pipe-reader.sh adm -pf f\n";
        let (found, _) = found_in(
            "overridden",
            &[
                ("etc/rc.local", script),
                ("etc/rc.d/bsd", "command=\"/sbin/rlockout\"\ncommand_args=\"-pf g\"\n"),
                ("etc/rsyslog.conf", "/*\nbinary=\"rlockout -pf h\"\n*/\n"),
                ("etc/rsyslog.d/off.conf.old", "binary=\"rlockout -pf i\"\n"),
                ("lib/systemd/system/a.service", "ExecStart=rlockout -pf j\n"),
                ("etc/systemd/system/a.service", "ExecStart=-rlockout -pf k\n"),
                ("lib/systemd/system/b.service", "ExecStart=rlockout -pf l\n"),
                ("etc/systemd/system/b.service.d/o.conf", "ExecStart=\nExecStart=rlockout -pf m\n"),
                ("etc/systemd/system/c.service", "ExecStart=rlockout $FLAGS\n"),
            ],
        );
        assert_eq!(
            found.join("; "),
            "bsd: -pf,g; rc.local: -pf,e; rc.local: -pf,f; a.service: -pf,k; o.conf: -pf,m; c.service?"
        );
    }
}
