//! `replug run`: starts the library and the HTTP server, and follows signals until the end.

use super::config::Config;
use super::credentials::{Token, tls_acceptor};
use super::http::{self, Access, Listener};
use super::logging::{self, Logging};
use super::options::{LogFormat, RunOptions};
use super::terminal::Terminal;
use super::{hints, node, systemd};
use crate::policy::Policy;
use crate::supervisor::Message;
use crate::trust::Trust;
use crate::{
    Builder, Consul, Digest, Directory, Executables, Isolation, Manifest, Replug, Source,
    TrustedKey,
};
use anyhow::{Result, bail};
use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// Signals this close together count as one. `timeout`, for one, signals its child and then its group.
const ECHO: Duration = Duration::from_millis(500);

/// The config, with every file that it names read.
struct Rules {
    options: RunOptions,
    executables: Vec<Executables>,
    policy: Policy,
    access: Access,
}

impl Rules {
    fn load(given: &RunOptions) -> Result<Self> {
        let Config { mut options, overrides, exec } = Config::load(given)?;
        let executables = [&options.exec].into_iter().chain(&exec).map(|exec| exec.resolve());
        let executables = executables.collect::<Result<Vec<_>>>()?.concat();
        if options.dirs.is_empty() && options.consul.is_none() && executables.is_empty() {
            if !Path::new("plugins").is_dir() {
                bail!(
                    "there is nothing to watch: name a directory, as in `replug run plugins`, or give --consul"
                );
            }
            options.dirs.push("plugins".into());
        }
        let trust = Trust {
            keys: options
                .trusted_keys
                .iter()
                .map(|path| TrustedKey::read(path))
                .collect::<Result<_, _>>()?,
            manifest: options.manifest.as_deref().map(Manifest::read).transpose()?,
            validator: None,
        };
        let policy = Policy {
            trust,
            manifest_file: options.manifest.clone(),
            isolation: options.isolation.map_or(Isolation::Process, Into::into),
            profile: options.profile.map(Into::into).unwrap_or_default(),
            call_timeout: options.limits.resolve().call_timeout,
            overrides,
            ..Policy::default()
        };
        let access = Access {
            token: Token::load(options.token_file.as_deref())?,
            tls: tls_acceptor(options.tls_cert.as_deref(), options.tls_key.as_deref())?,
        };
        Ok(Self { options, executables, policy, access })
    }
}

pub async fn run(given: RunOptions) -> Result<()> {
    let mut hang_up = signal(SignalKind::hangup())?;
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut stop_signal =
        async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };
    let Rules { options, executables, policy, access } = Rules::load(&given)?;
    let consul = node::source(&options)?;
    if options.check_config {
        eprintln!("the configuration is valid");
        return Ok(());
    }
    let terminal = Terminal::new()?;
    let _flush = terminal.flush_on_drop();
    let logging = Logging::start(&options, &terminal)?;
    raise_descriptor_limit();
    let data_dir = data_dir(&options, &executables, consul.as_ref())?;
    let is_first_start = !data_dir.join("format").exists();

    let configured = Vec::from_iter(policy.overrides.keys().cloned());
    let mut builder = builder(&options, &executables, consul.clone(), policy).data_dir(&data_dir);
    if options.log_format != Some(LogFormat::Json) {
        builder.observer = Some(Arc::new(terminal));
    }
    // A second daemon should hear of the first one, not of its port; and none should run a
    // plugin unless it can listen.
    let store = builder.open_store()?;
    let listener = Listener::bind(&options.listen.clone().unwrap_or_default(), &access).await?;
    let replug = builder.start_with(store)?;
    let (address, is_public) = (listener.address.clone(), listener.is_public);
    tracing::info!("listening on {address}");

    let (stop, stopping) = watch::channel(false);
    let access = Arc::new(ArcSwap::from_pointee(access));
    let mut services = JoinSet::new();
    if let Some(consul) = consul.clone() {
        services.spawn(node::report(consul, replug.clone(), &options, &data_dir, stopping.clone()));
    }
    let api = http::Api::new(replug.clone(), consul, stopping);
    services.spawn(http::serve(
        listener,
        api,
        access.clone(),
        options.max_connections.map(Into::into),
    ));

    let first_scan = async {
        replug.ready_async().await?;
        tracing::info!("ready: {}", systemd::status(&replug));
        for name in configured.iter().filter(|name| replug.plugin(name).is_none()) {
            tracing::warn!("the config has [plugins.{name}], but no plugin has that name yet");
        }
        systemd::ready();
        if is_first_start {
            tracing::info!("{}", hints::what_to_try(&replug, &options, &address));
        }
        std::future::pending().await
    };
    let reloads = async {
        while hang_up.recv().await.is_some() {
            let is_ready = replug.board.is_settled();
            is_ready.then(systemd::reloading);
            match reload(&given, (&options, &executables), is_public, &access, &logging, &replug) {
                Ok(()) => tracing::info!("the configuration is reloaded"),
                Err(error) => tracing::error!("the configuration stays as it was: {error:#}"),
            }
            is_ready.then(systemd::ready);
        }
    };
    let outcome: Result<()> = tokio::select! {
        () = stop_signal() => Ok(()),
        () = reloads => Ok(()),
        failure = first_scan => failure,
        never = systemd::attend(&replug) => match never {},
    };

    tracing::info!("stopping: waiting for running calls; signal again to stop at once");
    systemd::stopping();
    stop.send_replace(true);
    let drain = async {
        services.join_all().await;
        replug.shutdown_async().await;
    };
    let second_signal = async {
        let _ = tokio::time::timeout(ECHO, async {
            loop {
                stop_signal().await
            }
        })
        .await;
        stop_signal().await;
    };
    tokio::select! {
        () = drain => tracing::info!("stopped"),
        () = second_signal => bail!("stopped before the plugins had finished"),
    }
    outcome
}

/// Applies all of a new configuration, or if any of it is wrong, none.
fn reload(
    given: &RunOptions,
    running: (&RunOptions, &[Executables]),
    is_public: bool,
    current: &ArcSwap<Access>,
    logging: &Logging,
    replug: &Replug,
) -> Result<()> {
    let Rules { options, executables, policy, access } = Rules::load(given)?;
    if is_public && access.token.is_none() {
        bail!("the daemon listens beyond loopback, so it must keep a token");
    }
    if access.tls.is_some() != current.load().tls.is_some() {
        bail!("turning TLS on or off needs a restart");
    }
    logging.set_filter(logging::filter(&options)?);
    current.store(Arc::new(access));
    replug.send(Message::Policy(Box::new(policy)));
    if options.fixed_at_start() != running.0.fixed_at_start() || executables != running.1 {
        tracing::warn!(
            "changes to sources, addresses, directories, the log's form or limits need a restart"
        );
    }
    Ok(())
}

fn builder(
    options: &RunOptions,
    executables: &[Executables],
    consul: Option<Consul>,
    policy: Policy,
) -> Builder {
    let mut builder = Replug::builder().limits(options.limits.resolve());
    (builder.policy, builder.poll) = (policy, options.poll == Some(true));
    builder = options.dirs.iter().fold(builder, Builder::watch);
    builder = executables.iter().cloned().fold(builder, Builder::executables);
    builder = consul.into_iter().fold(builder, Builder::source);
    options.cache_dir.iter().fold(builder, Builder::cache_dir)
}

fn data_dir(
    options: &RunOptions,
    executables: &[Executables],
    consul: Option<&Consul>,
) -> Result<PathBuf> {
    if let Some(chosen) = &options.data_dir {
        return Ok(chosen.clone());
    }
    let ids = options
        .dirs
        .iter()
        .map(Directory::new)
        .chain(executables.iter().map(Executables::source))
        .map(|source| source.id());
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
