//! The `replug` command.

fn main() -> std::process::ExitCode {
    replug::main()
}
