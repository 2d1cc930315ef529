//! The program: everything is in the library.

fn main() -> std::process::ExitCode {
    rlockout::run(std::env::args_os().skip(1))
}
