//! What the command line needs to build, check and sign plugins as a daemon would, without one, and
//! what the HTTP server shares with the core.
//!
//! These name types of the compiler and of minisign, so `replug` does not re-export them, and they
//! may change.

use super::builder::Builder;
use super::plugin::Plugin;
use super::replug::Replug;
use crate::bus::topic::Pattern;
use crate::control::driver::building;
use crate::control::policy::Policy;
use crate::control::trust::manifest::Manifest;
use crate::dispatch::environment::Environment;
use crate::dispatch::lifecycle::built::BuiltPlugin;
use crate::dispatch::lifecycle::load;
use crate::dispatch::registry::Registry;
use crate::model::error::CallError;
use crate::model::limits::Limits;
use crate::model::run_config::Isolation;
use replug_compiler::Artifact;
use replug_watcher::rollout::Evidence;
use replug_watcher::{Directory, Name, Snapshot, Source, SourceLimits};
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

pub use crate::control::trust::error::TrustError;
pub use crate::control::trust::manifest::ManifestEntry;
pub use crate::control::trust::signature::{is_plausible, public_key_of, sign, verify};
pub use crate::dispatch::bodies::{BodyError, BodyReader};
pub use crate::dispatch::web::messages::asks_for_upgrade;
pub use crate::model::error::LoadError;
pub use crate::model::json::compact;
pub use crate::model::run_config::{Desk, Dotenv};
pub use crate::runner::c_output::flush_c_output_by_line;
pub use crate::runner::memory::return_large_blocks;
pub use crate::storage::locations::open_compiler;
pub use replug_sdk::abi::web::PATH_HEADER;

/// The `owner` under which a daemon that watches the plugin's folder builds it. Using the same one
/// shares that daemon's incremental build.
pub fn build_owner(name: &Name, snapshot: &Snapshot) -> String {
    building::owner(name, &Directory::new(snapshot.origin()).id())
}

/// Loads a library in a worker and asks what it offers, without running its `#[init]`.
/// This must be called within a tokio runtime.
pub async fn try_loading(
    name: &Name,
    snapshot: &Snapshot,
    artifact: &mut Artifact,
    limits: Limits,
) -> Result<(), LoadError> {
    let registry = Arc::new(Registry::new(Environment::new(
        limits,
        tokio::runtime::Handle::current(),
    )));
    let mut policy = Policy::default();
    policy.rules.isolation = Isolation::Process;
    let (built, run_config) = (
        BuiltPlugin::library(name, snapshot, artifact)?,
        policy.run_config(name, ""),
    );
    load::load(
        &registry.slot(name),
        &registry,
        built,
        run_config,
        Box::new(|_| {}),
        CancellationToken::new(),
    )
    .await?;
    Ok(())
}

/// The plugins that a manifest lists, in its order.
pub fn manifest_entries(manifest: &Manifest) -> &[ManifestEntry] {
    manifest.entries()
}

/// Those of the limits that concern reading a source.
pub fn source_limits(limits: &Limits) -> SourceLimits {
    limits.source()
}

/// Checks a topic in which `*` stands for any text.
pub fn check_topic_pattern(pattern: &str) -> Result<(), CallError> {
    Pattern::try_from(pattern.to_owned()).map(drop)
}

/// How the version that serves has fared, if this node serves it as a canary.
pub fn evidence(plugin: &Plugin) -> Option<Evidence> {
    plugin.record.slot.serving().ok()?.vitals().evidence
}

/// The most bytes in a call to the plugin or service with this name.
pub fn max_payload_size(replug: &Replug, name: &str) -> usize {
    let own = replug
        .registry
        .with(name, |slot| Ok(slot.resources().max_payload_size()));
    own.unwrap_or(replug.limits().max_payload_size)
}

/// Ends every stream and socket, also those that are yet to begin, ahead of the shutdown.
pub fn end_streams(replug: &Replug) {
    replug.registry.environment.stopping.cancel();
}

/// Has the requests and responses of tasks passed on by the current runtime, which is to serve HTTP.
/// That must outlive the shutdown, and no plugin's code runs on it.
pub fn pass_traffic_on_here(mut builder: Builder) -> Builder {
    builder.traffic = Some(tokio::runtime::Handle::current());
    builder
}
