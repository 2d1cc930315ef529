//! A fast keyed hash. Strangers choose the addresses and names that we hash, so the key is secret.
//!
//! SipHash would cost more than the rest of a line's work, and the fast crates do not promise the
//! same result in their next version, which the fingerprints in the state file need.

use std::hash::{BuildHasher, Hasher, RandomState};

/// An unpredictable number.
pub fn random() -> u64 {
    RandomState::new().hash_one(0u8)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub u64, pub u64);

impl Key {
    /// For a hash on which two processes must agree, and whose input no stranger chooses.
    pub const FIXED: Self = Self(0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344);

    pub fn random() -> Self {
        Self(random(), random())
    }

    /// Folds the two halves of a 128-bit product together.
    pub fn pair(&self, a: u64, b: u64) -> u64 {
        let product = u128::from(a ^ self.0) * u128::from(b ^ self.1);
        product as u64 ^ (product >> 64) as u64
    }

    #[inline(always)]
    pub fn bytes(&self, seed: u64, bytes: &[u8]) -> u64 {
        let mut state = seed.wrapping_add(bytes.len() as u64);
        let mut rest = bytes;
        while let Some((word, after)) = rest.split_first_chunk::<8>() {
            state = self.pair(state, u64::from_le_bytes(*word));
            rest = after;
        }
        self.pair(state, crate::base::bytes::as_number(rest))
    }
}

impl Default for Key {
    fn default() -> Self {
        Self::random()
    }
}

impl BuildHasher for Key {
    type Hasher = KeyedHasher;

    fn build_hasher(&self) -> KeyedHasher {
        KeyedHasher { key: *self, state: 0 }
    }
}

pub struct KeyedHasher {
    key: Key,
    state: u64,
}

impl Hasher for KeyedHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.state = self.key.bytes(self.state, bytes);
    }

    fn write_u64(&mut self, word: u64) {
        self.state = self.key.pair(self.state, word);
    }

    fn finish(&self) -> u64 {
        // One product alone leaves neighbouring inputs in a pattern for some keys.
        self.key.pair(self.state, 0x9e37_79b9_7f4a_7c15)
    }
}
