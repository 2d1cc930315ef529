//! Which rule sets are in force.

use crate::rules::builtin::{self, Builtin};
use crate::rules::programs::Programs;
use crate::rules::scanner::Selection;
use crate::rules::set::{RuleSet, SET_LIMIT};
use crate::text::shown;

#[derive(Default)]
pub struct Choice {
    builtins: Vec<&'static Builtin>,
    tag: Option<String>,
}

impl Choice {
    pub fn select(&mut self, name: &str) -> Result<(), String> {
        if name.eq_ignore_ascii_case("all") {
            return builtin::SETS
                .iter()
                .filter(|set| set.in_all)
                .try_for_each(|set| self.select(set.name));
        }
        let set = builtin::find(name)?;
        if !self.builtins.iter().any(|chosen| chosen.name == set.name) {
            self.builtins.push(set);
        }
        Ok(())
    }

    pub fn set_tag(&mut self, tag: &str) -> Result<(), String> {
        if tag.is_empty() || !tag.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("{} is not a program's name", shown(tag)));
        }
        self.tag = Some(tag.to_owned());
        Ok(())
    }

    pub fn finish(mut self, warnings: &mut Vec<String>) -> Result<Selection, String> {
        if self.builtins.is_empty() {
            self.select("sshd")?;
        }
        let mut sets =
            self.builtins.iter().map(|set| set.load()).collect::<Result<Vec<RuleSet>, String>>()?;
        if sets.len() > SET_LIMIT {
            return Err(format!("at most {SET_LIMIT} rule sets can be in force"));
        }
        sets.sort_by_key(|set| set.extends.is_none());
        if let Some(tag) =
            self.tag.as_ref().filter(|tag| Programs::new(&sets).readers(tag.as_bytes()).all() == 0)
        {
            warnings.push(format!(
                "-tag {tag}: no selected rule set reads that program's lines; see -service list"
            ));
        }
        Ok(Selection { sets, tag: self.tag })
    }
}
