//! Waiting for a condition, so that no test depends on the machine's speed.

use std::time::{Duration, Instant};

/// Longer than a tool's deadline plus the longest pause between retries.
const TIMEOUT: Duration = Duration::from_secs(40);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Lengthens a timeout by the factor in `RLOCKOUT_TEST_SLOWDOWN`, for a slow or emulated machine.
pub fn scaled(timeout: Duration) -> Duration {
    let Some(text) = std::env::var_os("RLOCKOUT_TEST_SLOWDOWN") else { return timeout };
    let factor = text.to_str().and_then(|it| it.parse::<u32>().ok()).filter(|&it| it > 0);
    timeout * factor.expect("RLOCKOUT_TEST_SLOWDOWN must be a whole number from 1")
}

/// Like `scaled`, for timeout(1), or for a ban that must outlast a step of the test.
pub fn scaled_seconds(seconds: u64) -> String {
    scaled(Duration::from_secs(seconds)).as_secs().to_string()
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + scaled(TIMEOUT);
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(POLL_INTERVAL);
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
