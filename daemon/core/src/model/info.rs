//! What can be known about a plugin: the same in the library, over HTTP and on the command line.

use super::contributions::{MenuEntry, Page, Shortcut};
use super::error::LoadError;
use super::health::PluginHealth;
use super::schedule::Schedule;
use super::settings::schema::{self, Setting};
use replug_compiler::Diagnostic;
use replug_watcher::{Digest, Name};
use serde::{Deserialize, Serialize};

/// A plugin at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PluginInfo {
    /// Its name.
    pub name: Name,
    /// How its newest source fares.
    pub status: Status,
    /// The digest of its newest source, if that can be read.
    pub digest: Option<Digest>,
    /// The digest of the version that answers calls.
    pub serving: Option<Digest>,
    /// Whether the version that serves can answer. `None` if none serves.
    #[serde(default)]
    pub health: Option<PluginHealth>,
    /// Why its health is not ok.
    #[serde(default)]
    pub health_reason: Option<String>,
    /// Counts the versions that have served since the start, from 1.
    pub generation: u64,
    /// Why the newest source does not serve, with any diagnostics.
    pub error: Option<String>,
    /// The places in the newest source that `error` speaks of.
    pub diagnostics: Vec<Diagnostic>,
    /// The source that it comes from.
    pub source: String,
    /// When the serving version went live, in milliseconds since 1970.
    pub loaded_at: Option<u64>,
    /// How many milliseconds that took, from noticing its source.
    pub reload_ms: Option<u64>,
    /// What was set aside of its durable state when the serving version started, and how to put that back.
    #[serde(default)]
    pub set_aside: Option<String>,
    /// The serving version's commands.
    pub commands: Vec<Command>,
    /// The topics that it subscribes to.
    pub subscriptions: Vec<String>,
    /// Its web routes, such as `POST /hooks/{id}`. A router is listed as `*`.
    #[serde(default)]
    pub routes: Vec<String>,
    /// Its scheduled functions. Their runs are no changes: `Plugin::schedules` has the latest.
    #[serde(default)]
    pub schedules: Vec<Schedule>,
    /// What the serving version declares about itself.
    #[serde(flatten)]
    pub metadata: Metadata,
}

/// How a plugin's newest source fares. An older version may be serving whatever this says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// It is being compiled or started.
    Building,
    /// It is serving.
    Ready,
    /// It could not be read, compiled or started.
    Failed,
    /// It is not allowed to load.
    Skipped,
    /// It no longer exists. Only an event shows this.
    Removed,
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A function that a plugin offers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Command {
    /// Its name.
    pub name: String,
    /// Its doc comment.
    pub doc: String,
    /// Its parameters, in order.
    pub arguments: Vec<Argument>,
    /// Its result type, as written in Rust. It is empty for a server's command, which takes one JSON
    /// value whole and has no `arguments`.
    pub returns: String,
    /// The JSON Schema of its result, if the plugin uses schemars and the type has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result_schema: Option<serde_json::Value>,
    /// For an executable's command, the `type` that it declares.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// For an executable's command, the `data` that it declares.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<serde_json::Value>,
}

impl Command {
    /// The name of the one command that is listed for a server which takes any.
    pub const ANY: &str = "*";
}

/// A command's parameter.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Argument {
    /// Its name.
    pub name: String,
    /// Its type, as written in Rust.
    #[serde(rename = "type")]
    pub ty: String,
    /// Its JSON Schema, if the plugin uses schemars and the type has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema: Option<serde_json::Value>,
}

/// From a plugin's `[package]` and `[package.metadata.replug]`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Metadata {
    /// Its version.
    pub version: Option<String>,
    /// What it does.
    pub description: Option<String>,
    /// Who wrote it.
    pub authors: Vec<String>,
    /// Its name for people.
    pub title: Option<String>,
    /// An emoji, or an image as a `data:` URL.
    pub icon: Option<String>,
    /// Labels to select it by.
    pub tags: Vec<String>,
    /// The services that it answers for, besides its own name.
    pub provides: Vec<Name>,
    /// The plugins and services that must serve before it starts.
    pub requires: Vec<Name>,
    /// Its settings, without their values.
    pub settings: Vec<Setting>,
    /// Its pages in the web console.
    pub pages: Vec<Page>,
    /// Its entries in the console's menu bar.
    pub menus: Vec<MenuEntry>,
    /// Its keyboard shortcuts in the console.
    pub shortcuts: Vec<Shortcut>,
}

impl Metadata {
    pub(crate) fn parse(declared: &serde_json::Value) -> Result<Self, LoadError> {
        let mut declared = declared.clone();
        // They are declared as nested tables, and shown as lists.
        let settings = declared
            .as_object_mut()
            .and_then(|fields| fields.remove("settings"))
            .unwrap_or_default();
        let rest = serde_path_to_error::deserialize(declared).map_err(LoadError::in_metadata)?;
        Ok(Self {
            settings: schema::declare(&settings, "")?,
            ..rest
        })
    }
}

impl PluginInfo {
    pub(crate) fn new(name: Name) -> Self {
        Self {
            name,
            status: Status::Building,
            digest: None,
            serving: None,
            health: None,
            health_reason: None,
            generation: 0,
            error: None,
            diagnostics: Vec::new(),
            source: String::new(),
            loaded_at: None,
            reload_ms: None,
            set_aside: None,
            commands: Vec::new(),
            subscriptions: Vec::new(),
            routes: Vec::new(),
            schedules: Vec::new(),
            metadata: Metadata::default(),
        }
    }
}
