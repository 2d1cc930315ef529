//! `-service list`.

use crate::base::error::{Error, Status};
use crate::rules::builtin::SETS;

pub fn run() -> Result<(), Error> {
    let mut text = String::new();
    for builtin in SETS {
        let set = builtin.load().map_err(|cause| Error::new(Status::Config, cause))?;
        let aside = if builtin.in_all { "" } else { " (not in all)" };
        text +=
            &format!("{:15}counts {}{aside}\n{:15}needs {}\n", set.name, set.counts, "", set.needs);
        if let Some(caution) = set.caution {
            text += &format!("{:15}beware: {caution}\n", "");
        }
        if let Some(source) = set.source {
            text += &format!("{:15}FOLLOW {} {source}\n", "", set.name);
        }
    }
    super::print(&text)
}
