//! `replug run` and `replug dev`: starts the library and the HTTP server, and follows signals until the end.

use super::dev::Subject;
use super::hints;
use super::output::note;
use crate::config::credentials::tls_acceptor;
use crate::config::file::Config;
use crate::config::options::{LogFormat, RunOptions};
use crate::config::paths::StartDir;
use crate::config::tokens::Grant;
use crate::fleet::node;
use crate::http::{self, Access, Listeners, LivePages, Role};
use crate::system::hang_up::{HangUp, HangUps};
use crate::system::inherited::Inherited;
use crate::system::limits;
use crate::system::logging::{self, Logging};
use crate::system::signals::StopSignals;
use crate::system::systemd;
use crate::system::terminal::Terminal;
use anyhow::{Result, anyhow, bail};
use arc_swap::ArcSwap;
use replug_core::{
    Builder, Consul, Executables, Isolation, Manifest, Name, Readiness, Replug, Rules, TrustedKey,
};
use std::sync::Arc;
use tokio::sync::watch;
use tokio::task::JoinSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Run,
    Dev,
}

/// The config, with every file that it names read.
struct LoadedConfig {
    options: RunOptions,
    executables: Vec<Executables>,
    rules: Rules,
    access: Access,
}

impl LoadedConfig {
    fn load(flags: &RunOptions, start_dir: &StartDir, dev: Option<&Subject>) -> Result<Self> {
        let Config {
            mut options,
            overrides,
            exec,
            tokens,
            mut mounts,
        } = Config::load(flags, start_dir)?;
        let mut executables = options.exec.resolve(start_dir)?;
        for table in &exec {
            executables.extend(table.resolve(start_dir)?);
        }
        let mut rules = Rules::default();
        if let Some(subject) = dev {
            subject.set_defaults(&mut options, &mut mounts);
            rules.desk = subject.desk()?;
        } else if options.dirs.is_empty() && options.consul.is_none() && executables.is_empty() {
            if !start_dir.resolve("plugins").is_dir() {
                bail!(
                    "there is nothing to watch: name a directory, as in `replug run plugins`, or give \
                     --consul; in a crate, use `replug dev`"
                );
            }
            options.dirs.push("plugins".into());
        }
        rules.trusted_keys = options
            .trusted_keys
            .iter()
            .map(TrustedKey::read)
            .collect::<Result<_, _>>()?;
        rules.manifest = options.manifest.as_ref().map(Manifest::read).transpose()?;
        rules.isolation = options.isolation.map_or(Isolation::Process, Into::into);
        rules.profile = options.profile.map(Into::into).unwrap_or_default();
        rules.call_timeout = Some(options.limits.resolve().call_timeout);
        rules.overrides = overrides;
        let access = Access {
            grants: Grant::load_all(options.token_file.as_deref(), &tokens)?,
            mounts,
            proxies: options.trusted_proxies.clone(),
            tls: tls_acceptor(options.tls_cert.as_deref(), options.tls_key.as_deref())?,
        };
        Ok(Self {
            options,
            executables,
            rules,
            access,
        })
    }
}

pub async fn run(flags: RunOptions, mode: Mode, inherited: Inherited) -> Result<()> {
    let start_dir = StartDir::current();
    let mut hang_ups = HangUps::listen(inherited.outlives_terminal)?;
    let mut stop_signals = StopSignals::listen()?;
    let dev = match mode {
        Mode::Dev => Some(Subject::find(
            &Config::load(&flags, &start_dir)?.options,
            &start_dir,
        )?),
        Mode::Run => None,
    };
    let LoadedConfig {
        options,
        executables,
        rules,
        access,
    } = LoadedConfig::load(&flags, &start_dir, dev.as_ref())?;
    let consul = node::source(&options)?;
    if options.check_config {
        note!("the configuration is valid");
        return Ok(());
    }
    let terminal = Terminal::new()?;
    let _flush = terminal.flush_on_drop();
    let logging = Logging::start(&options, &terminal)?;
    replug_core::tools::return_large_blocks();
    replug_core::tools::flush_c_output_by_line();
    limits::warn_if_low();

    let overridden = Vec::from_iter(rules.overrides.keys().cloned());
    hints::warn_of_lone_plugins(&options);
    let first_desk = rules.desk.clone();
    let mut builder = builder(&options, dev.as_ref(), &executables, consul.clone())?.rules(rules);
    let terminal = (options.log_format != Some(LogFormat::Json)).then_some(terminal);
    let pages = dev.is_some().then(LivePages::default);
    match (&pages, terminal) {
        (Some(pages), terminal) => builder = builder.observe_builds(pages.observer(terminal)),
        (None, Some(terminal)) => builder = builder.observe_builds(terminal),
        (None, None) => {}
    }
    let data_dir = match (&options.data_dir, mode) {
        (Some(chosen), _) => chosen.clone(),
        (None, Mode::Run) => builder.default_data_dir()?,
        // An experiment must not touch the state of a service on the same folder.
        (None, Mode::Dev) => builder.default_data_dir()?.with_extension("dev"),
    };
    let node_id = node::id(&options, &start_dir.resolve(&data_dir));
    if let Some(consul) = &consul {
        consul.identify(node_id.clone());
    }
    // The data directory is locked before the port is taken, so that a second daemon is told about
    // the first one rather than about a busy port. No plugin runs until both have succeeded.
    let prepared = builder.data_dir(&data_dir).prepare()?;
    let is_first_start = prepared.is_first_start();
    let (listen, web) = (options.listen.as_ref(), options.web.as_ref());
    let (listeners, web) = Listeners::open(listen, web, inherited.sockets, &access).await?;
    let replug = prepared.start()?;
    let addresses = listeners.addresses();
    for address in web.iter().flat_map(Listeners::addresses) {
        tracing::info!("the plugins' routes are on {address}");
    }
    for address in &addresses {
        tracing::info!("listening on {address}");
    }

    if let Some((subject, web)) = dev.as_ref().zip(web.as_ref()) {
        hints::introduce_dev(subject, &options, &web.addresses()[0]);
    }

    let running = Running {
        flags,
        dev,
        start_dir,
        options,
        executables,
        is_public: listeners.is_public(),
        access: Arc::new(ArcSwap::from_pointee(access)),
        logging,
        replug: replug.clone(),
    };
    let options = &running.options;
    let (stop, stopping) = watch::channel(false);
    let mut services = JoinSet::new();
    if let Some(consul) = consul.clone() {
        services.spawn(node::report(
            consul,
            replug.clone(),
            options,
            node_id,
            stopping.clone(),
        ));
    }
    let api = Arc::new(http::Api::new(replug.clone(), consul, pages, stopping));
    let roles = Vec::from_iter(
        [(listeners, Role::Api)]
            .into_iter()
            .chain(web.map(|web| (web, Role::Web))),
    );
    let max_connections = options
        .max_connections
        .map_or(http::default_max_connections(roles.len()), Into::into);
    for (listeners, role) in roles {
        services.spawn(http::serve(
            listeners,
            role,
            api.clone(),
            running.access.clone(),
            max_connections,
        ));
    }

    // This ends only if a required plugin does not serve.
    let first_scan = async {
        replug.ready_async().await?;
        tracing::info!("ready: {}", systemd::status(&replug));
        running.warn_of_odd_names(&overridden);
        systemd::ready();
        if is_first_start && mode == Mode::Run {
            tracing::info!("{}", hints::what_to_try(&replug, options, &addresses[0]));
        }
        if mode == Mode::Dev && replug.plugins().is_empty() {
            tracing::info!("there is no plugin here yet: `replug new NAME` writes one");
        }
        std::future::pending().await
    };
    let config_reloads = async {
        while let HangUp::Reload = hang_ups.next().await {
            running.on_hang_up();
        }
        tracing::info!("the terminal is gone: start replug with nohup to keep it running");
    };
    let dotenv_changes = async {
        match &running.dev {
            Some(subject) => {
                subject
                    .follow_dotenv(first_desk, || running.on_dotenv_change())
                    .await
            }
            None => std::future::pending().await,
        }
    };
    // The core ends by itself only if it has panicked. Exiting lets a service manager start it again.
    let core_ended = async {
        let mut changes = replug.changes();
        while replug.health().readiness != Readiness::Stopped {
            changes.changed().await;
        }
    };
    let outcome: Result<()> = tokio::select! {
        () = core_ended => Err(anyhow!("replug has failed within: please report the panic in its log")),
        () = stop_signals.next() => Ok(()),
        () = config_reloads => Ok(()),
        failure = first_scan => failure,
        never = dotenv_changes => match never {},
        never = systemd::keep_informed(&replug) => match never {},
    };

    stop.send_replace(true);
    tracing::info!("stopping: waiting for running calls; signal again to stop at once");
    systemd::stopping();
    let drain = async {
        services.join_all().await;
        replug.shutdown_async().await;
    };
    tokio::select! {
        () = drain => tracing::info!("stopped"),
        () = stop_signals.next_separate() => bail!("stopped before the plugins had finished"),
    }
    outcome
}

/// What a running daemon needs in order to reload its config.
struct Running {
    flags: RunOptions,
    dev: Option<Subject>,
    start_dir: StartDir,
    /// As they were at the start, like `executables`.
    options: RunOptions,
    executables: Vec<Executables>,
    is_public: bool,
    access: Arc<ArcSwap<Access>>,
    logging: Logging,
    replug: Replug,
}

impl Running {
    fn on_hang_up(&self) {
        self.logging.reopen_file();
        // During the first scan, systemd would take "ready" for the end of the start.
        let has_started = self.replug.health().readiness != Readiness::Scanning;
        if has_started {
            systemd::reloading();
        }
        match self.reload_config() {
            Ok(()) => tracing::info!("the configuration is reloaded"),
            Err(error) => tracing::error!("the configuration stays as it was: {error:#}"),
        }
        if has_started {
            systemd::ready();
        }
    }

    fn on_dotenv_change(&self) {
        match self.reload_config() {
            Ok(()) => tracing::info!(".env has changed"),
            Err(error) => tracing::error!("the variables stay as they were: {error:#}"),
        }
    }

    /// `configured` are the plugins that have a table in the config.
    fn warn_of_odd_names(&self, configured: &[Name]) {
        for name in configured
            .iter()
            .filter(|name| self.replug.plugin(name).is_none())
        {
            tracing::warn!("the config has [plugins.{name}], but no plugin has that name yet");
        }
        let access = self.access.load();
        for plugin in self.replug.plugins() {
            let name = plugin.name();
            if !plugin.info().routes.is_empty()
                && !access.mounts.has(name)
                && let Some((mount, other)) = access.mounts.find(&format!("/{name}"))
                && !mount.is_empty()
            {
                tracing::warn!(
                    "{other} is mounted at {mount}, which hides the routes of {name}: mount one elsewhere"
                );
            }
        }
    }

    /// Applies all of a new configuration, or if any of it is wrong, none.
    fn reload_config(&self) -> Result<()> {
        let LoadedConfig {
            options,
            executables,
            rules,
            access,
        } = LoadedConfig::load(&self.flags, &self.start_dir, self.dev.as_ref())?;
        if self.is_public && access.grants.is_empty() {
            bail!("the daemon listens beyond loopback, so it must keep a token");
        }
        if access.tls.is_some() != self.access.load().tls.is_some() {
            bail!("turning TLS on or off needs a restart");
        }
        self.logging.set_filter(logging::filter(&options)?);
        if access.grants.is_empty() && !self.access.load().grants.is_empty() {
            tracing::warn!("no token is left, so the API is open to all who can reach it");
        }
        self.access.store(Arc::new(access));
        if self.replug.health().readiness != Readiness::Scanning {
            self.warn_of_odd_names(&Vec::from_iter(rules.overrides.keys().cloned()));
        }
        self.replug.set_rules(rules);
        if options.fixed_at_start() != self.options.fixed_at_start()
            || executables != self.executables
        {
            tracing::warn!(
                "changes to sources, addresses, directories, the log's form or limits need a restart"
            );
        }
        Ok(())
    }
}

/// The sources are searched in this order: directories, executables, Consul.
fn builder(
    options: &RunOptions,
    dev: Option<&Subject>,
    executables: &[Executables],
    consul: Option<Consul>,
) -> Result<Builder> {
    let mut builder = Replug::builder()
        .limits(options.limits.resolve())
        .poll(options.poll == Some(true));
    if let Some(subject) = dev {
        builder = builder.source(subject.source()?.poll(options.poll == Some(true)));
    }
    for directory in &options.dirs {
        builder = builder.watch(directory);
    }
    for executables in executables {
        builder = builder.executables(executables.clone());
    }
    if let Some(consul) = consul {
        builder = builder.source(consul);
    }
    if let Some(folder) = &options.cache_dir {
        builder = builder.cache_dir(folder);
    }
    Ok(replug_core::tools::pass_traffic_on_here(builder))
}
