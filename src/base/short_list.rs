//! A list that needs no allocation for one item. Most addresses in a flood fail just once.

use std::ops::{Deref, DerefMut};

#[derive(Clone, Debug)]
pub enum ShortList<T> {
    One([T; 1]),
    Any(Vec<T>),
}

impl<T: Copy> ShortList<T> {
    pub fn push(&mut self, item: T) {
        match self {
            Self::Any(items) if items.capacity() == 0 => *self = Self::One([item]),
            _ => self.to_vec_mut().push(item),
        }
    }

    /// For any other change of length.
    pub fn to_vec_mut(&mut self) -> &mut Vec<T> {
        if let Self::One([item]) = *self {
            let mut items = Vec::with_capacity(2);
            items.push(item);
            *self = Self::Any(items);
        }
        match self {
            Self::Any(items) => items,
            Self::One(_) => self.to_vec_mut(),
        }
    }
}

impl<T> Default for ShortList<T> {
    fn default() -> Self {
        Self::Any(Vec::new())
    }
}

impl<T> Deref for ShortList<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::One(item) => item,
            Self::Any(items) => items,
        }
    }
}

impl<T> DerefMut for ShortList<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::One(item) => item,
            Self::Any(items) => items,
        }
    }
}

impl<T: PartialEq> PartialEq for ShortList<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq> Eq for ShortList<T> {}
