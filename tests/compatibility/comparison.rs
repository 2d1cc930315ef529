//! When today's result of a command keeps the promise of the recorded one.

/// A later release may append columns to a row, keys to a JSON object, and metrics.
pub fn is_compatible(command: &str, recorded: &[String], today: &[String]) -> bool {
    let (recorded_output, recorded_rest) = split_output(recorded);
    let (todays_output, todays_rest) = split_output(today);
    let output_is_kept = if command.contains("-json") {
        let members = json_members(&todays_output.concat());
        json_members(&recorded_output.concat()).iter().all(|member| members.contains(member))
    } else if command.contains("-prometheus") {
        let mut metrics = recorded_output.iter().filter(|line| !line.starts_with("# HELP "));
        metrics.all(|line| todays_output.contains(line))
    } else {
        let is_kept = |(old, new): (&&str, &&str)| {
            new == old || old.contains('\t') && new.starts_with(&format!("{old}\t"))
        };
        recorded_output.len() == todays_output.len()
            && recorded_output.iter().zip(&todays_output).all(is_kept)
    };
    output_is_kept && recorded_rest == todays_rest
}

/// The standard output, and the messages and exit status that follow it.
fn split_output(result: &[String]) -> (Vec<&str>, &[String]) {
    let output: Vec<_> = result.iter().map_while(|line| line.strip_prefix("| ")).collect();
    let rest = &result[output.len()..];
    (output, rest)
}

/// Each value as `path=value`, and the end of each array with its last index.
/// No string in these transcripts holds a space, a comma, a bracket or an escape.
fn json_members(text: &str) -> Vec<String> {
    let (mut path, mut members) = (Vec::<String>::new(), Vec::new());
    for piece in text.replace(' ', "").split_inclusive(['{', '}', '[', ']', ',']) {
        let Some(sign) = piece.chars().last() else { continue };
        let mut value = &piece[..piece.len() - sign.len_utf8()];
        if let (Some((key, rest)), Some(last)) = (value.split_once("\":"), path.last_mut()) {
            (*last, value) = (key.to_owned(), rest);
        }
        if !value.is_empty() || sign == ']' {
            members.push(format!("{}={value}", path.join("/")));
        }
        match (sign, path.last().and_then(|last| last.parse::<usize>().ok())) {
            ('{', _) => path.push(String::new()),
            ('[', _) => path.push("0".to_owned()),
            (',', Some(index)) => *path.last_mut().unwrap() = (index + 1).to_string(),
            (',', None) => {}
            _ => drop(path.pop()),
        }
    }
    members
}

#[test]
fn only_additions_are_compatible() {
    let json = r#"| {"a": {"b": 1}, "c": [{"d": "x"}]}"#;
    for (command, recorded, today, wanted) in [
        ("-n", "| a\tb", "| a\tb\tc", true),
        ("-n", "| a\tb", "| a\tbc", false),
        ("-n", "| a\tb", "| a\tb\n| a\tb", false),
        ("-n", "| a\tb\nexit 0", "| a\tb\nexit 1", false),
        ("-pf", "log <37> blocked a\nexit 0", "exit 0", false),
        ("-prometheus", "| # HELP a x\n| a 1", "| b 1\n| a 1", true),
        ("-prometheus", "| a 1", "| a 2", false),
        ("-json", json, r#"| {"a": {"e": 2, "b": 1}, "c": [{"d": "x", "f": []}]}"#, true),
        ("-json", json, r#"| {"a": {}, "b": 1, "c": [{"d": "x"}]}"#, false),
        ("-json", json, r#"| {"a": {"b": "1"}, "c": [{"d": "x"}]}"#, false),
        ("-json", json, r#"| {"a": {"b": 1}, "c": [{"d": "x"}, {"d": "y"}]}"#, false),
    ] {
        let lines = |text: &str| Vec::from_iter(text.lines().map(String::from));
        assert_eq!(is_compatible(command, &lines(recorded), &lines(today)), wanted, "{today}");
    }
}
