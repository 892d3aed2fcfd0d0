//! The command line. Results go to stdout, everything else to stderr.
//! The exit code is 0 for success, 1 for failure and 2 for wrong usage.

// `println!` and `eprintln!` panic if they cannot write. `output` has what to use instead.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod build;
mod check;
mod client;
mod connect;
mod deploy;
mod dev;
mod generate;
mod hints;
mod inspect;
mod local_builder;
mod manual;
mod new;
mod operate;
mod output;
mod run;
mod test;
mod trust;

use crate::config::options::RunOptions;
use crate::system::inherited::Inherited;
use crate::system::{journal, limits};
use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use replug_watcher::text::printable;
use run::Mode;
use std::io::{ErrorKind, Write};
use std::process::ExitCode;
use tracing::Level;

/// Compiles Rust plugins as they change, and reloads them without dropping a call.
#[derive(Parser)]
#[command(name = "replug", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Watch for plugins, and serve them
    Run(Box<RunOptions>),
    /// Serve the plugin that you are editing: quick builds, .env, and pages that refresh
    #[command(
        mut_arg("dirs", |path| path.value_name("PATH").help("A crate, a plugin's file, or a folder of plugins [default: .]")),
        mut_arg("profile", |flag| flag.help("How plugins are built [default: quick]")),
        mut_arg("web", |flag| flag.help("Where to serve the plugins' own web routes [default: 127.0.0.1:8080]")),
        mut_arg("probation", |flag| flag.help("How long after an update the previous version can take over again [default: 0]"))
    )]
    Dev(Box<RunOptions>),
    /// Write a new plugin to start from
    New(new::New),
    /// Compile plugins, without a daemon
    Check(check::Check),
    /// Run plugins' unit tests
    Test(test::Test),
    /// Compile a plugin into a library that loads without cargo
    Build(build::Build),
    /// Write a plugin that exposes a crate's functions
    Generate(generate::Generate),
    /// List a daemon's plugins
    List(inspect::list::List),
    /// Show one plugin and its commands
    Show(inspect::show::Show),
    /// Call a plugin's command
    Call(operate::call::Call),
    /// Follow a daemon's events
    Events(inspect::events::Events),
    /// Publish an event, and print its subscribers' responses
    Emit(operate::emit::Emit),
    /// Show or change a plugin's settings
    Settings(operate::settings::Settings),
    /// Start a plugin's newest source again
    Reload(operate::reload::Reload),
    /// Publish plugins to a fleet through Consul
    Push(deploy::push::Push),
    /// Send the candidate of a running roll-out to all nodes
    Promote(deploy::promote::Promote),
    /// End a roll-out, and return its canaries to the stable version
    Abort(deploy::abort::Abort),
    /// Copy plugins out of Consul
    Pull(deploy::pull::Pull),
    /// Remove a plugin from Consul
    Rm(deploy::remove::Remove),
    /// List a plugin's pushed versions
    History(deploy::history::History),
    /// Return a fleet to the previous version of plugins
    Rollback(deploy::rollback::Rollback),
    /// Show what each node serves
    Fleet(deploy::fleet::ShowFleet),
    /// Print a plugin's digest, or pin those in a manifest
    Hash(trust::hash::Hash),
    /// Make a key pair for signing
    Keygen(trust::keygen::Keygen),
    /// Sign plugins
    Sign(trust::sign::Sign),
    /// Print a shell's completion script
    Completions(manual::Completions),
    /// Print the man page
    Man(manual::Man),
}

impl Command {
    async fn run(self, inherited: Inherited) -> Result<()> {
        match self {
            Self::Run(options) => run::run(*options, Mode::Run, inherited).await,
            Self::Dev(options) => run::run(*options, Mode::Dev, inherited).await,
            Self::New(new) => new.run(),
            Self::Check(check) => check.run().await,
            Self::Test(test) => test.run().await,
            Self::Build(build) => build.run().await,
            Self::Generate(generate) => generate.run(),
            Self::Emit(emit) => emit.run().await,
            Self::Settings(settings) => settings.run().await,
            Self::List(list) => list.run().await,
            Self::Show(show) => show.run().await,
            Self::Call(call) => call.run().await,
            Self::Events(events) => events.run().await,
            Self::Reload(reload) => reload.run().await,
            Self::Push(push) => push.run().await,
            Self::Promote(promote) => promote.run().await,
            Self::Abort(abort) => abort.run().await,
            Self::Pull(pull) => pull.run().await,
            Self::Rm(remove) => remove.run().await,
            Self::History(history) => history.run().await,
            Self::Rollback(rollback) => rollback.run().await,
            Self::Fleet(fleet) => fleet.run().await,
            Self::Hash(hash) => hash.run(),
            Self::Keygen(keygen) => keygen.run(),
            Self::Sign(sign) => sign.run(),
            Self::Completions(completions) => completions.run(Cli::command()),
            Self::Man(man) => man.run(Cli::command()),
        }
    }
}

/// The whole of the `replug` program. It must be the first thing that `main` does.
pub fn main() -> ExitCode {
    replug_core::run_worker_if_asked();
    match start() {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has all that it wants, as with `replug events | head -1`.
        Err(error) if is_stdout_closed(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let message = format!("error: {}\n", printable(&format!("{error:#}")));
            let message = journal::with_priority(Level::ERROR, message.as_bytes());
            let _ = std::io::stderr().write_all(&message);
            ExitCode::FAILURE
        }
    }
}

fn start() -> Result<()> {
    // SAFETY: the program has just begun, and has started no thread and opened no file.
    let inherited = unsafe { Inherited::take() }?;
    // The main thread's stack is only as large as the inherited limit allows.
    let thread = std::thread::Builder::new()
        .name("replug-cli".into())
        .stack_size(limits::STACK as usize)
        .spawn(|| run_to_completion(Cli::parse().command, inherited))
        .context("cannot start a thread: raise the limits on processes and memory")?;
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn run_to_completion(command: Command, inherited: Inherited) -> Result<()> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Command::Run(_) | Command::Dev(_) = command {
        // These only speak HTTP. The plugins run on other threads, which need the other cores.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        builder.worker_threads(cores.div_ceil(2));
    }
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(command.run(inherited));
    // Dropping the runtime would wait for blocking tasks, which may never end.
    runtime.shutdown_background();
    outcome
}

fn is_stdout_closed(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<output::StdoutError>();
    error.is_some_and(|error| error.0.kind() == ErrorKind::BrokenPipe)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
