//! What settings are made from, in a form that a filter can hand to its child.

/// The flags and the files from which the same settings can be made again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recipe {
    pub is_live: bool,
    pub arguments: Vec<String>,
    /// The contents of each configuration file, in the order in which they were read.
    pub files: Vec<Vec<u8>>,
}

impl Recipe {
    /// Each part comes after its length. The first byte of a part tells what it is.
    pub fn to_bytes(&self) -> Vec<u8> {
        let live = self.is_live.then_some((b'l', &[][..]));
        let arguments = self.arguments.iter().map(|it| (b'a', it.as_bytes()));
        let files = self.files.iter().map(|it| (b'f', &it[..]));
        let mut bytes = Vec::new();
        for (kind, part) in live.into_iter().chain(arguments).chain(files) {
            bytes.push(kind);
            bytes.extend(part.len().to_ne_bytes());
            bytes.extend(part);
        }
        bytes
    }

    pub fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        let mut recipe = Self::default();
        while let Some((kind, rest)) = bytes.split_first() {
            let (length, rest) = rest.split_first_chunk()?;
            let (part, rest) = rest.split_at_checked(usize::from_ne_bytes(*length))?;
            match kind {
                b'l' => recipe.is_live = true,
                b'a' => recipe.arguments.push(String::from_utf8(part.to_vec()).ok()?),
                b'f' => recipe.files.push(part.to_vec()),
                _ => return None,
            }
            bytes = rest;
        }
        Some(recipe)
    }
}
