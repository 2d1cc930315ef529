//! This file has no more use, and goes with its `mod` line.
