//! The core of replug: it watches sources, builds them, and serves their plugins. Programs use it
//! through the `replug` crate, which re-exports it.
//!
//! It is built in layers. Each uses only those below it, which a test checks:
//!
//! | Layer | Job |
//! |---|---|
//! | `api` | What a program holds: [`Replug`], [`Builder`], [`Plugin`], events, fan-out |
//! | `control` | Decides what is to serve, and brings that about |
//! | `dispatch` | Takes each call to the version that serves |
//! | `runner`, `bus`, `storage` | Run plugins' code, queue events, keep the data directory |
//! | `telemetry` | Counters, and each plugin's log |
//! | `model` | Plain data and its rules, with no I/O |

mod api;
mod bus;
mod control;
mod dispatch;
mod model;
mod runner;
mod storage;
mod telemetry;

/// What `replug` re-exports. This is the public API, and is kept for ever.
pub mod public {
    pub use crate::api::builder::{Builder, Prepared};
    pub use crate::api::event::{Event, Events};
    pub use crate::api::fan_out::Selection;
    pub use crate::api::generate::{GenerateError, generate};
    pub use crate::api::plugin::Plugin;
    pub use crate::api::replug::{Changes, Replug};
    pub use crate::bus::listener::{Message, Messages};
    pub use crate::control::driver::building::BuildObserver;
    pub use crate::control::policy::Rules;
    pub use crate::control::trust::manifest::Manifest;
    pub use crate::control::trust::signature::TrustedKey;
    pub use crate::dispatch::intercept::{Call, Next};
    pub use crate::dispatch::results::ResultBytes;
    pub use crate::dispatch::web::body::WebBody;
    pub use crate::model::contributions::{MenuEntry, Page, Shortcut};
    pub use crate::model::error::{CallError, ErrorCode, StartError, StartErrorKind};
    pub use crate::model::executables::{Convention, Executables};
    pub use crate::model::health::{Health, PluginHealth, Readiness, SourceHealth};
    pub use crate::model::info::{Argument, Command, Metadata, PluginInfo, Status};
    pub use crate::model::limits::Limits;
    pub use crate::model::request_id::RequestId;
    pub use crate::model::response::Response;
    pub use crate::model::run_config::{Isolation, Overrides};
    pub use crate::model::schedule::{Run, Schedule};
    pub use crate::model::settings::schema::{Setting, SettingKind};
    pub use crate::model::state::StateCopy;
    pub use crate::runner::native::library::Symbol;
    pub use crate::runner::worker::serve::run_worker_if_asked;
    pub use crate::telemetry::builds::{Counters, Histogram};
    pub use crate::telemetry::calls::{CallCounters, GenerationCounters, PluginCounters};
    pub use crate::telemetry::log::{LogLevel, LogLine};
    pub use crate::telemetry::series::CommandMetrics;
    pub use replug_compiler::{Diagnostic, Profile};
    #[cfg(feature = "consul")]
    pub use replug_watcher::consul::{Consul, ConsulError};
    pub use replug_watcher::{
        Digest, Directory, Feed, File, InvalidName, Kind, Memory, Name, Snapshot, Source, Watching,
    };
}

pub use api::tools;
pub use public::*;
