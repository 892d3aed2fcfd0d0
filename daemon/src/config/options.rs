//! The options of `replug run`.

use super::address::Address;
use super::proxies::Proxy;
use super::units::{Count, Size, Time, TimeOrZero};
use clap::{Args, ValueEnum};
use replug_core::{Isolation, Limits, Profile};
use std::path::PathBuf;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub struct RunOptions {
    /// Directories to watch; the first that has a name wins [default: plugins]
    #[arg(value_name = "DIR")]
    pub dirs: Vec<PathBuf>,
    /// A TOML file whose keys are these flags; flags and variables win over it
    #[arg(long, env = "REPLUG_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Check the configuration and the files that it names, and exit
    #[arg(long)]
    pub check_config: bool,
    /// Also watch this Consul key prefix, after the directories
    #[arg(long, env = "REPLUG_CONSUL", value_name = "PREFIX")]
    pub consul: Option<String>,
    /// The Consul datacenter [default: the agent's]
    #[arg(long, env = "REPLUG_DATACENTER", value_name = "NAME")]
    pub datacenter: Option<String>,
    /// This node's name in the fleet [default: the host name]
    #[arg(long, env = "REPLUG_NODE", value_name = "NAME")]
    pub node: Option<String>,
    /// How long one blocking query to Consul lasts [default: 55s]
    #[arg(long, env = "REPLUG_CONSUL_WAIT", value_name = "TIME")]
    pub consul_wait: Option<Time>,
    /// A dead node leaves the fleet after one to two times this, 10s at least [default: 20s]
    #[arg(long, env = "REPLUG_NODE_TTL", value_name = "TIME")]
    pub node_ttl: Option<Time>,
    /// Where to serve HTTP: HOST:PORT or unix:PATH [default: 127.0.0.1:7584]
    #[arg(long, env = "REPLUG_LISTEN", value_name = "ADDR")]
    pub listen: Option<Address>,
    /// Also serve the plugins' own web routes here, and nothing else: HOST:PORT or unix:PATH
    #[arg(long, env = "REPLUG_WEB", value_name = "ADDR")]
    pub web: Option<Address>,
    /// Keep the x-forwarded-prefix of a proxy at this address or network, or `unix` for any on a Unix socket
    #[arg(
        long = "trusted-proxy",
        alias = "trusted-proxies",
        env = "REPLUG_TRUSTED_PROXY",
        value_name = "ADDR",
        value_delimiter = ','
    )]
    pub trusted_proxies: Vec<Proxy>,
    /// Keeps the last good versions [default: under ~/.local/state/replug, one per set of sources]
    #[arg(long, env = "REPLUG_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Holds builds; one user's daemons may share it [default: ~/.cache/replug]
    #[arg(long, env = "REPLUG_CACHE_DIR", value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,
    /// Where plugins run [default: process]
    #[arg(long, env = "REPLUG_ISOLATION", ignore_case = true)]
    pub isolation: Option<IsolationName>,
    /// How plugins are built [default: release]
    #[arg(long, env = "REPLUG_PROFILE", ignore_case = true)]
    pub profile: Option<ProfileName>,
    /// Poll the directories instead of waiting for file events
    #[arg(long, env = "REPLUG_POLL", num_args = 0..=1, require_equals = true, default_missing_value = "true",
          value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true, value_name = "BOOL")]
    pub poll: Option<bool>,
    /// What to log: error, warn, info, debug, or a tracing filter [default: info]
    #[arg(long, env = "REPLUG_LOG", value_name = "FILTER", value_parser = parse_log_filter)]
    pub log: Option<String>,
    /// The form of the log [default: text]
    #[arg(
        long,
        env = "REPLUG_LOG_FORMAT",
        ignore_case = true,
        value_name = "FORMAT"
    )]
    pub log_format: Option<LogFormat>,
    /// Also log into a file a day here, and keep seven
    #[arg(long, env = "REPLUG_LOG_DIR", value_name = "DIR")]
    pub log_dir: Option<PathBuf>,
    /// Log a line for each HTTP request
    #[arg(long, env = "REPLUG_ACCESS_LOG", num_args = 0..=1, require_equals = true, default_missing_value = "true",
          value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true, value_name = "BOOL")]
    pub access_log: Option<bool>,
    /// Load only the plugins that this JSON file lists
    #[arg(long, env = "REPLUG_MANIFEST", value_name = "FILE")]
    pub manifest: Option<PathBuf>,
    /// Load only what is signed with this minisign key, or another that is given
    #[arg(
        long = "trusted-key",
        alias = "trusted-keys",
        env = "REPLUG_TRUSTED_KEY",
        value_name = "FILE"
    )]
    pub trusted_keys: Vec<PathBuf>,
    /// Require the bearer token in this file [default: the one in REPLUG_TOKEN, if set]
    #[arg(long, env = "REPLUG_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "REPLUG_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM key
    #[arg(long, env = "REPLUG_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Open HTTP connections, to the API and to --web each [default: 4096]
    #[arg(
        long,
        env = "REPLUG_MAX_CONNECTIONS",
        value_name = "COUNT",
        help_heading = "Limits"
    )]
    pub max_connections: Option<Count>,
    #[command(flatten)]
    pub exec: super::executables::ExecOptions,
    #[command(flatten)]
    pub limits: LimitOptions,
}

impl RunOptions {
    /// The options that need a restart to change. Those that SIGHUP applies are cleared.
    pub fn fixed_at_start(&self) -> Self {
        Self {
            isolation: None,
            profile: None,
            log: None,
            access_log: None,
            manifest: None,
            trusted_keys: Vec::new(),
            trusted_proxies: Vec::new(),
            token_file: None,
            tls_cert: None,
            tls_key: None,
            limits: LimitOptions {
                call_timeout: None,
                ..self.limits.clone()
            },
            ..self.clone()
        }
    }
}

/// The plain keys of `[plugins.NAME]` in the config.
#[derive(Args)]
pub struct OverrideOptions {
    #[arg(long, ignore_case = true)]
    pub isolation: Option<IsolationName>,
    #[arg(long, ignore_case = true)]
    pub profile: Option<ProfileName>,
    #[arg(long, alias = "timeout")]
    pub call_timeout: Option<Time>,
    #[arg(long)]
    pub max_payload_size: Option<Size>,
    #[arg(long, alias = "memory")]
    pub max_memory: Option<Size>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum IsolationName {
    /// A worker process for each plugin; a crash costs only that worker
    Process,
    /// Inside the daemon; the fastest calls
    #[value(alias = "in_process")]
    InProcess,
}

impl From<IsolationName> for Isolation {
    fn from(name: IsolationName) -> Self {
        match name {
            IsolationName::Process => Self::Process,
            IsolationName::InProcess => Self::InProcess,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum ProfileName {
    /// Optimised
    Release,
    /// With debug assertions, overflow checks and full debug information
    #[value(alias = "debug")]
    Dev,
    /// For editing: unoptimised, with line tables, and linked for a quick rebuild
    Quick,
}

impl From<ProfileName> for Profile {
    fn from(name: ProfileName) -> Self {
        match name {
            ProfileName::Release => Self::Release,
            ProfileName::Dev => Self::Dev,
            ProfileName::Quick => Self::Quick,
        }
    }
}

/// Declares each limit once: its flag, its variable, and its field in [`Limits`].
macro_rules! limits {
    ($(#[doc = $doc:literal] $name:ident: $ty:ident, $variable:literal;)*) => {
        #[derive(Args, Clone, Debug, Default, PartialEq)]
        #[command(next_help_heading = "Limits")]
        pub struct LimitOptions {
            $(#[doc = $doc] #[arg(long, env = $variable, value_name = stringify!($ty).trim_end_matches("OrZero").to_uppercase())] $name: Option<$ty>,)*
        }

        impl LimitOptions {
            pub fn resolve(&self) -> Limits {
                let mut limits = Limits::default();
                $(if let Some(given) = self.$name {
                    limits.$name = given.into();
                })*
                limits.is_max_running_calls_given = self.max_running_calls.is_some();
                limits
            }
        }
    };
}

limits! {
    /// A call [default: 30s]
    call_timeout: Time, "REPLUG_CALL_TIMEOUT";
    /// #[init], #[health] or #[shutdown] [default: 10s]
    hook_timeout: Time, "REPLUG_HOOK_TIMEOUT";
    /// From one run of #[health] to the next [default: 10s]
    health_interval: Time, "REPLUG_HEALTH_INTERVAL";
    /// How long after an update the previous version can take over again; 0 is off [default: 30s]
    probation: TimeOrZero, "REPLUG_PROBATION";
    /// How long a replaced version keeps its open streams and sockets [default: 5m]
    stream_grace: TimeOrZero, "REPLUG_STREAM_GRACE";
    /// A build [default: 15m]
    build_timeout: Time, "REPLUG_BUILD_TIMEOUT";
    /// One plugin's source [default: 16MiB]
    max_source_size: Size, "REPLUG_MAX_SOURCE_SIZE";
    /// Files in one plugin's source [default: 5000]
    max_source_files: Count, "REPLUG_MAX_SOURCE_FILES";
    /// Plugins [default: 1000]
    max_plugins: Count, "REPLUG_MAX_PLUGINS";
    /// A request or a result [default: 16MiB]
    max_payload_size: Size, "REPLUG_MAX_PAYLOAD_SIZE";
    /// Nesting in a request [default: 128]
    max_json_depth: Count, "REPLUG_MAX_JSON_DEPTH";
    /// Calls that run at once in one plugin [default: 64, and no limit for routers and async commands]
    max_running_calls: Count, "REPLUG_MAX_RUNNING_CALLS";
    /// Calls that wait for one plugin [default: 1024]
    max_waiting_calls: Count, "REPLUG_MAX_WAITING_CALLS";
    /// Events that wait for one subscriber [default: 65536]
    max_waiting_events: Count, "REPLUG_MAX_WAITING_EVENTS";
    /// Calls from plugins within one another [default: 16]
    max_call_depth: Count, "REPLUG_MAX_CALL_DEPTH";
    /// Old versions of one in-process plugin that cannot be unloaded [default: 64]
    max_lingering: Count, "REPLUG_MAX_LINGERING";
    /// The cache directory [default: 10GiB]
    max_cache_size: Size, "REPLUG_MAX_CACHE_SIZE";
}

impl LimitOptions {
    pub fn turn_probation_off_by_default(&mut self) {
        self.probation
            .get_or_insert_with(|| "0".parse().expect("it is a time"));
    }
}

fn parse_log_filter(filter: &str) -> Result<String, String> {
    // To tracing a bare word is a target, so a misspelt level would silence everything.
    let mut words = filter
        .split(',')
        .filter(|directive| !directive.contains('='));
    if words.all(|word| word.parse::<LevelFilter>().is_ok()) && EnvFilter::try_new(filter).is_ok() {
        return Ok(filter.to_owned());
    }
    Err(format!(
        "{filter:?} is not a log filter: write error, warn, info, debug or TARGET=LEVEL"
    ))
}
