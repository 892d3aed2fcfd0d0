//! `replug run`: starts the library and the HTTP server, and stops both on a signal.

use super::address::Address;
use super::http::{self, Listener};
use super::options::RunOptions;
use super::terminal::Terminal;
use super::{fleet, logging};
use crate::{Command, Consul, Digest, Directory, Isolation, Replug, Source};
use anyhow::{Result, bail};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

pub async fn run(mut options: RunOptions) -> Result<()> {
    let terminal = Arc::new(Terminal::new()?);
    let _flush = terminal.flush_on_drop();
    logging::start(options.log.as_deref(), &terminal)?;
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut stop_signal =
        async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };
    raise_descriptor_limit();
    let consul = fleet::source(&options)?;
    if options.dirs.is_empty() && consul.is_none() {
        if !Path::new("plugins").is_dir() {
            bail!(
                "there is nothing to watch: name a directory, as in `replug run plugins`, or give --consul"
            );
        }
        options.dirs.push("plugins".into());
    }
    let data_dir = data_dir(&options, consul.as_ref())?;
    let is_first_start = !data_dir.join("format").exists();
    // The data directory first: a second daemon should hear of the first, not of a busy port.
    let replug = start(&options, consul.clone(), &data_dir, terminal.clone())?;
    let listener = match Listener::bind(&options.listen.clone().unwrap_or_default()).await {
        Ok(listener) => listener,
        Err(error) => {
            replug.shutdown_async().await;
            return Err(error);
        }
    };
    let address = listener.address();
    tracing::info!("listening on {address}");
    let (stop, stopping) = watch::channel(false);
    let reporter = consul.clone().map(|consul| {
        tokio::spawn(fleet::report(consul, replug.clone(), &options, &data_dir, stopping.clone()))
    });
    let server = tokio::spawn(http::serve(listener, replug.clone(), consul, stopping));

    let announce = async {
        replug.ready_async().await;
        let plugins = replug.plugins();
        let serving = plugins.iter().filter(|plugin| plugin.info().serving.is_some()).count();
        tracing::info!("ready: {serving} of {} plugins serve", plugins.len());
        if is_first_start {
            tracing::info!("{}", what_to_try(&replug, &options, &address));
        }
        std::future::pending().await
    };
    tokio::select! { () = stop_signal() => {}, () = announce => {} }

    tracing::info!("stopping: waiting for running calls; signal again to stop at once");
    stop.send_replace(true);
    let drain = async {
        let _ = server.await;
        replug.shutdown_async().await;
        if let Some(reporter) = reporter {
            let _ = reporter.await;
        }
    };
    tokio::select! {
        () = drain => tracing::info!("stopped"),
        () = stop_signal() => bail!("stopped before the plugins had finished"),
    }
    Ok(())
}

fn start(
    options: &RunOptions,
    consul: Option<Consul>,
    data_dir: &Path,
    terminal: Arc<Terminal>,
) -> Result<Replug> {
    let mut builder = Replug::builder()
        .data_dir(data_dir)
        .isolation(options.isolation.map_or(Isolation::Process, Into::into))
        .limits(options.limits.resolve());
    builder.observer = Some(terminal);
    for directory in &options.dirs {
        builder = builder.directory(directory, options.poll == Some(true));
    }
    if let Some(consul) = consul {
        builder = builder.source(consul);
    }
    if let Some(cache_dir) = &options.cache_dir {
        builder = builder.cache_dir(cache_dir);
    }
    Ok(builder.start()?)
}

fn data_dir(options: &RunOptions, consul: Option<&Consul>) -> Result<PathBuf> {
    if let Some(chosen) = &options.data_dir {
        return Ok(chosen.clone());
    }
    let ids = options.dirs.iter().map(|directory| Directory::new(directory).id());
    let sources = Digest::of(Vec::from_iter(ids.chain(consul.map(Source::id))).join("\n"));
    Ok(crate::builder::xdg("XDG_STATE_HOME", ".local/state")?.join(sources.short()))
}

/// Each plugin holds a few descriptors, and the usual soft limit is 1,024.
fn raise_descriptor_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.max(Some(maximum.unwrap_or(u64::MAX).min(1 << 16)));
    // If that is refused, the errors that follow name the limit.
    let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
}

fn what_to_try(replug: &Replug, options: &RunOptions, address: &Address) -> String {
    let program = std::env::args().next().unwrap_or_else(|| "replug".into());
    let at = match *address == Address::default() {
        true => String::new(),
        false => format!(" --addr {address}"),
    };
    let mut lines = vec!["in another terminal, try:".to_owned(), format!("{program} list{at}")];
    lines.extend(replug.plugins().iter().find_map(|plugin| {
        let mut commands = plugin.info().commands.iter();
        let call =
            commands.find_map(|c| Some(format!("{} '{}'", c.name, example_arguments(c)?)))?;
        Some(format!("{program} call{at} {} {call}", plugin.name()))
    }));
    let directory = options.dirs.first().map(|directory| directory.join("hello"));
    lines
        .extend(directory.map(|path| format!("{program} new {path:?}    # then edit it and save")));
    lines.extend(
        options
            .consul
            .as_ref()
            .map(|prefix| format!("{program} push FILE --consul {prefix:?} --wait")),
    );
    lines.join("\n    ")
}

fn example_arguments(command: &Command) -> Option<serde_json::Value> {
    let arguments = command.arguments.iter().zip(1..).map(|(argument, position)| {
        let value = match argument.ty.as_str() {
            "String" | "&str" => "world".into(),
            "i32" | "i64" | "u32" | "u64" | "usize" | "f64" => serde_json::Value::from(position),
            _ => return None,
        };
        Some((argument.name.clone(), value))
    });
    arguments.collect()
}
