//! Reads what `-status -json` prints, which has one member or one address on each line.

pub struct Status(pub String);

/// The value of the first member of this name.
#[track_caller]
fn member<'a>(text: &'a str, name: &str) -> &'a str {
    let Some((_, rest)) = text.split_once(&format!("\"{name}\": ")) else {
        panic!("no {name} in {text}");
    };
    rest.split([',', '}', '\n']).next().unwrap().trim_matches('"')
}

impl Status {
    /// `running`, or one of the totals.
    #[track_caller]
    pub fn number(&self, name: &str) -> usize {
        member(&self.0, name).parse().unwrap()
    }

    /// Sorted, each with the length of its ban in seconds.
    pub fn blocked(&self) -> Vec<(String, Option<u64>)> {
        let rows = self.0.lines().filter(|line| line.contains("\"ban_seconds\""));
        let block = |row| (member(row, "address").into(), member(row, "ban_seconds").parse().ok());
        let mut blocks: Vec<_> = rows.map(block).collect();
        blocks.sort();
        blocks
    }

    /// Whether the firewall has taken every block.
    pub fn is_applied(&self) -> bool {
        !self.0.contains("\"in_firewall\": false")
    }
}
