//! Every public item of replug 0.1.0, with the signature and the traits that it had. It only has to
//! compile. Each method is called from a function with its released signature, so that a tighter
//! bound is an error too. The release allowed no struct literal and no exhaustive match.
//!
//! This file is frozen: add to it at a release, never change it.

#![allow(dead_code, reason = "compiling is the test")]

use replug::{
    Argument, Builder, Call, CallError, Command, Consul, ConsulError, Convention, Diagnostic,
    Digest, Directory, ErrorCode, Event, Events, Executables, Feed, File, GenerateError,
    InvalidName, Isolation, Kind, Limits, Manifest, Memory, MenuEntry, Message, Messages, Metadata,
    Name, Next, Overrides, Page, Plugin, PluginInfo, Replug, Response, Selection, Setting,
    SettingKind, Shortcut, Snapshot, Source, StartError, Status, Symbol, TrustedKey, Watching,
};
use serde_json::Value;
use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::rc::Rc;
use std::str::FromStr;
use std::sync::Mutex;
use std::time::Duration;

/// Stands for any `Serialize` type: it is not `Send`, `Sync`, `Clone` or `'static`.
type Encoded<'a> = Mutex<Rc<&'a str>>;
/// Stands for any `DeserializeOwned` type: it is not `Send`, `Sync` or `Clone`.
type Decoded = Mutex<Rc<u8>>;

macro_rules! implements {
    ($ty:ty: $($bounds:tt)+) => {
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            check::<$ty>()
        };
    };
}

macro_rules! serialize {
    ($ty:ty) => {
        const _: fn($ty) -> serde_json::Result<Value> = serde_json::to_value;
    };
}

macro_rules! deserialize {
    ($ty:ty) => {
        const _: fn(Value) -> serde_json::Result<$ty> = serde_json::from_value;
    };
}

mod aliases {
    use super::*;

    type ReleasedNext<'a> = &'a dyn Fn(&[u8]) -> Result<Vec<u8>, CallError>;
    type ReleasedWatching = Pin<Box<dyn Future<Output = ()> + Send>>;

    // Behind `&mut`, the two types must be the same.
    fn next<'a, 'b>(this: &'b mut Next<'a>) -> &'b mut ReleasedNext<'a> {
        this
    }

    fn watching(this: &mut Watching) -> &mut ReleasedWatching {
        this
    }
}

mod source {
    use super::*;

    /// It has no more than the release asked of a source.
    struct Minimal;

    impl Source for Minimal {
        fn id(&self) -> String {
            String::new()
        }

        fn watch(&self, _: Feed) -> Watching {
            Box::pin(async {})
        }
    }

    fn supertraits(this: impl Source) -> impl Send + Sync + 'static {
        this
    }

    fn as_object(this: &dyn Source, feed: Feed) -> (String, Watching) {
        (this.id(), this.watch(feed))
    }
}

mod argument {
    use super::*;

    implements!(Argument: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Argument: Clone + Debug);
    serialize!(Argument);
    deserialize!(Argument);

    fn fields(this: &mut Argument) {
        let _: &mut String = &mut this.name;
        let _: &mut String = &mut this.ty;
    }
}

mod builder {
    use super::*;

    implements!(Builder: Send + Unpin);
    implements!(Builder: Default);

    fn watch(this: Builder, directory: impl AsRef<Path>) -> Builder {
        Builder::watch(this, directory)
    }

    fn executables(this: Builder, executables: Executables) -> Builder {
        Builder::executables(this, executables)
    }

    fn source(this: Builder, source: impl Source) -> Builder {
        Builder::source(this, source)
    }

    fn data_dir(this: Builder, folder: impl Into<PathBuf>) -> Builder {
        Builder::data_dir(this, folder)
    }

    fn cache_dir(this: Builder, folder: impl Into<PathBuf>) -> Builder {
        Builder::cache_dir(this, folder)
    }

    fn isolation(this: Builder, isolation: Isolation) -> Builder {
        Builder::isolation(this, isolation)
    }

    fn overrides(this: Builder, plugin: Name, overrides: Overrides) -> Builder {
        Builder::overrides(this, plugin, overrides)
    }

    fn manifest(this: Builder, manifest: Manifest) -> Builder {
        Builder::manifest(this, manifest)
    }

    fn trust(this: Builder, key: TrustedKey) -> Builder {
        Builder::trust(this, key)
    }

    fn validate(
        this: Builder,
        hook: impl Fn(&str, &Snapshot) -> Result<(), String> + Send + Sync + 'static,
    ) -> Builder {
        Builder::validate(this, hook)
    }

    fn on_progress(
        this: Builder,
        callback: impl Fn(&Plugin, usize, usize) + Send + 'static,
    ) -> Builder {
        Builder::on_progress(this, callback)
    }

    fn on_skipped(this: Builder, callback: impl Fn(&str, &str) + Send + 'static) -> Builder {
        Builder::on_skipped(this, callback)
    }

    fn service(
        this: Builder,
        name: Name,
        service: impl Fn(&str, Value) -> Result<Value, String> + Send + Sync + 'static,
    ) -> Builder {
        Builder::service(this, name, service)
    }

    fn intercept(
        this: Builder,
        interceptor: impl Fn(Call<'_>, Next<'_>) -> Result<Vec<u8>, CallError> + Send + Sync + 'static,
    ) -> Builder {
        Builder::intercept(this, interceptor)
    }

    fn limits(this: Builder, limits: Limits) -> Builder {
        Builder::limits(this, limits)
    }

    fn start(this: Builder) -> Result<Replug, StartError> {
        Builder::start(this)
    }
}

mod call {
    use super::*;

    implements!(Call<'static>: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Call<'static>: Clone + Copy + Debug);

    fn fields<'a>(this: &mut Call<'a>) {
        let _: &mut &'a str = &mut this.plugin;
        let _: &mut &'a str = &mut this.command;
        let _: &mut &'a [u8] = &mut this.arguments;
    }
}

mod call_error {
    use super::*;

    implements!(CallError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(CallError: Clone + Debug + Error + Display);
    serialize!(CallError);
    deserialize!(CallError);

    fn fields(this: &mut CallError) {
        let _: &mut ErrorCode = &mut this.code;
        let _: &mut String = &mut this.message;
    }

    fn new(code: ErrorCode, message: impl Into<String>) -> CallError {
        CallError::new(code, message)
    }
}

mod command {
    use super::*;

    implements!(Command: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Command: Clone + Debug + Default);
    serialize!(Command);
    deserialize!(Command);

    fn fields(this: &mut Command) {
        let _: &mut String = &mut this.name;
        let _: &mut String = &mut this.doc;
        let _: &mut Vec<Argument> = &mut this.arguments;
        let _: &mut String = &mut this.returns;
        let _: &mut Option<String> = &mut this.kind;
        let _: &mut Option<Value> = &mut this.data;
    }
}

mod consul {
    use super::*;

    implements!(Consul: Send + Sync + Unpin);
    implements!(Consul: Clone + Source);

    fn from_env(prefix: &str) -> Result<Consul, ConsulError> {
        Consul::from_env(prefix)
    }

    fn datacenter(this: Consul, name: impl Into<String>) -> Consul {
        Consul::datacenter(this, name)
    }

    fn wait(this: Consul, wait: Duration) -> Consul {
        Consul::wait(this, wait)
    }
}

mod consul_error {
    use super::*;

    implements!(ConsulError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(ConsulError: Debug + Error + Display);

    fn variants() {
        let _: fn(String) -> ConsulError = ConsulError::Down;
        let _: fn(String) -> ConsulError = ConsulError::Denied;
        let _: fn(String) -> ConsulError = ConsulError::Invalid;
    }
}

mod convention {
    use super::*;

    implements!(Convention: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Convention: Clone + Copy + Debug + Default + PartialEq + Eq);

    fn variants() {
        let _: Convention = Convention::Hooks;
        let _: Convention = Convention::Commands;
    }
}

mod diagnostic {
    use super::*;

    implements!(Diagnostic: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Diagnostic: Clone + Debug + PartialEq + Eq);
    serialize!(Diagnostic);
    deserialize!(Diagnostic);

    fn fields(this: &mut Diagnostic) {
        let _: &mut String = &mut this.message;
        let _: &mut String = &mut this.file;
        let _: &mut usize = &mut this.line;
        let _: &mut usize = &mut this.column;
    }
}

mod digest {
    use super::*;

    implements!(Digest: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Digest: Clone + Copy + PartialEq + Eq + PartialOrd + Ord + Hash + FromStr<Err = String> + TryFrom<String, Error = String> + Display + Debug);
    serialize!(Digest);
    deserialize!(Digest);
    implements!(String: From<Digest>);

    fn of(bytes: impl AsRef<[u8]>) -> Digest {
        Digest::of(bytes)
    }

    fn short(this: &Digest) -> String {
        Digest::short(this)
    }
}

mod directory {
    use super::*;

    implements!(Directory: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Directory: Clone + Debug + Source);

    fn new(path: impl AsRef<Path>) -> Directory {
        Directory::new(path)
    }

    fn poll(this: Directory, poll: bool) -> Directory {
        Directory::poll(this, poll)
    }
}

mod error_code {
    use super::*;

    implements!(ErrorCode: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(ErrorCode: Clone + Copy + Debug + PartialEq + Eq);
    serialize!(ErrorCode);
    deserialize!(ErrorCode);

    fn variants() {
        let _: ErrorCode = ErrorCode::BadArguments;
        let _: ErrorCode = ErrorCode::UnknownPlugin;
        let _: ErrorCode = ErrorCode::UnknownCommand;
        let _: ErrorCode = ErrorCode::TooLarge;
        let _: ErrorCode = ErrorCode::PluginError;
        let _: ErrorCode = ErrorCode::Panic;
        let _: ErrorCode = ErrorCode::Crash;
        let _: ErrorCode = ErrorCode::BadResult;
        let _: ErrorCode = ErrorCode::Unavailable;
        let _: ErrorCode = ErrorCode::Overloaded;
        let _: ErrorCode = ErrorCode::Timeout;
    }
}

mod event {
    use super::*;

    implements!(Event: Send + Sync + Unpin);
    implements!(Event: Clone + Debug);
    serialize!(Event);

    fn variants() {
        let _: fn(Vec<Plugin>) -> Event = Event::Scan;
        let _: fn(Plugin) -> Event = Event::Add;
        let _: fn(Plugin) -> Event = Event::Update;
        let _: fn(Plugin) -> Event = Event::Remove;
        let _: fn(Plugin) -> Event = Event::Building;
        let _: fn(Plugin) -> Event = Event::Failed;
        let _: fn(Plugin) -> Event = Event::Skipped;
        let _: fn(Plugin, String) -> Event = Event::Crashed;
        let _: fn(Plugin) -> Event = Event::Status;
    }

    fn kind(this: &Event) -> &'static str {
        Event::kind(this)
    }

    fn plugin(this: &Event) -> Option<&Plugin> {
        Event::plugin(this)
    }
}

mod events {
    use super::*;

    implements!(Events: Send + Sync + Unpin);
    implements!(Events: Iterator<Item = Event>);

    async fn recv(this: &mut Events) -> Option<Event> {
        Events::recv(this).await
    }

    fn recv_is_send(this: &mut Events) -> impl Send {
        Events::recv(this)
    }
}

mod executables {
    use super::*;

    implements!(Executables: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Executables: Clone + Debug + PartialEq);

    fn fields(this: &mut Executables) {
        let _: &mut PathBuf = &mut this.directory;
        let _: &mut Convention = &mut this.convention;
        let _: &mut Option<String> = &mut this.glob;
        let _: &mut Option<String> = &mut this.prefix;
        let _: &mut Vec<String> = &mut this.topics;
        let _: &mut bool = &mut this.event_as_argument;
        let _: &mut Vec<String> = &mut this.arguments;
    }

    fn new(directory: impl AsRef<Path>) -> Executables {
        Executables::new(directory)
    }
}

mod feed {
    use super::*;

    implements!(Feed: Send + Sync + Unpin);
    implements!(Feed: Clone);

    fn files<P: Into<String>, B: Into<Vec<u8>>>(
        this: &Feed,
        files: impl IntoIterator<Item = (P, B)>,
    ) {
        Feed::files::<P, B>(this, files)
    }

    fn unavailable(this: &Feed, reason: impl Into<String>) {
        Feed::unavailable(this, reason)
    }
}

mod file {
    use super::*;

    implements!(File: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(File: Clone);

    fn bytes(this: &File) -> &[u8] {
        File::bytes(this)
    }

    fn digest(this: &File) -> Digest {
        File::digest(this)
    }
}

mod generate_error {
    use super::*;

    implements!(GenerateError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(GenerateError: Debug + Error + Display);
}

mod invalid_name {
    use super::*;

    implements!(InvalidName: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(InvalidName: Debug + Error + Display);
}

mod isolation {
    use super::*;

    implements!(Isolation: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Isolation: Clone + Copy + Debug + Default + PartialEq + Eq);

    fn variants() {
        let _: Isolation = Isolation::InProcess;
        let _: Isolation = Isolation::Process;
    }
}

mod kind {
    use super::*;

    implements!(Kind: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Kind: Clone + Copy + Debug + PartialEq + Eq);
    serialize!(Kind);
    deserialize!(Kind);

    fn variants() {
        let _: Kind = Kind::File;
        let _: Kind = Kind::Crate;
        let _: Kind = Kind::Prebuilt;
        let _: Kind = Kind::Executable;
    }
}

mod limits {
    use super::*;

    implements!(Limits: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Limits: Clone + Copy + Debug + PartialEq + Eq + Default);

    fn fields(this: &mut Limits) {
        let _: &mut u64 = &mut this.max_source_size;
        let _: &mut usize = &mut this.max_source_files;
        let _: &mut usize = &mut this.max_plugins;
        let _: &mut usize = &mut this.max_payload_size;
        let _: &mut usize = &mut this.max_json_depth;
        let _: &mut Duration = &mut this.call_timeout;
        let _: &mut Duration = &mut this.hook_timeout;
        let _: &mut Duration = &mut this.build_timeout;
        let _: &mut usize = &mut this.max_running_calls;
        let _: &mut usize = &mut this.max_waiting_calls;
        let _: &mut usize = &mut this.max_waiting_events;
        let _: &mut usize = &mut this.max_call_depth;
        let _: &mut usize = &mut this.max_lingering;
        let _: &mut u64 = &mut this.max_cache_size;
    }
}

mod manifest {
    use super::*;

    implements!(Manifest: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Manifest: Clone + Debug + PartialEq + FromStr<Err = StartError>);
}

mod memory {
    use super::*;

    implements!(Memory: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Memory: Clone + Default + Source);

    fn new() -> Memory {
        Memory::new()
    }

    fn set(this: &Memory, path: impl Into<String>, content: impl Into<Vec<u8>>) {
        Memory::set(this, path, content)
    }

    fn remove(this: &Memory, path: &str) {
        Memory::remove(this, path)
    }
}

mod menu_entry {
    use super::*;

    implements!(MenuEntry: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(MenuEntry: Clone + Debug);
    serialize!(MenuEntry);
    deserialize!(MenuEntry);

    fn fields(this: &mut MenuEntry) {
        let _: &mut Name = &mut this.id;
        let _: &mut String = &mut this.caption;
        let _: &mut Option<Name> = &mut this.parent;
        let _: &mut i32 = &mut this.order;
        let _: &mut Option<String> = &mut this.command;
        let _: &mut Value = &mut this.arguments;
    }
}

mod message {
    use super::*;

    implements!(Message: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Message: Clone + Debug);
    serialize!(Message);

    fn fields(this: &mut Message) {
        let _: &mut String = &mut this.topic;
        let _: &mut u64 = &mut this.missed;
    }

    fn data(this: &Message) -> Result<Decoded, CallError> {
        Message::data::<Decoded>(this)
    }
}

mod messages {
    use super::*;

    implements!(Messages: Send + Sync + Unpin);
    implements!(Messages: Iterator<Item = Message>);

    async fn recv(this: &mut Messages) -> Option<Message> {
        Messages::recv(this).await
    }

    fn recv_is_send(this: &mut Messages) -> impl Send {
        Messages::recv(this)
    }
}

mod metadata {
    use super::*;

    implements!(Metadata: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Metadata: Clone + Debug + Default);
    serialize!(Metadata);
    deserialize!(Metadata);

    fn fields(this: &mut Metadata) {
        let _: &mut Option<String> = &mut this.version;
        let _: &mut Option<String> = &mut this.description;
        let _: &mut Vec<String> = &mut this.authors;
        let _: &mut Option<String> = &mut this.title;
        let _: &mut Option<String> = &mut this.icon;
        let _: &mut Vec<String> = &mut this.tags;
        let _: &mut Vec<Name> = &mut this.provides;
        let _: &mut Vec<Name> = &mut this.requires;
        let _: &mut Vec<Setting> = &mut this.settings;
        let _: &mut Vec<Page> = &mut this.pages;
        let _: &mut Vec<MenuEntry> = &mut this.menus;
        let _: &mut Vec<Shortcut> = &mut this.shortcuts;
    }
}

mod name {
    use super::*;

    implements!(Name: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Name: Clone + PartialEq + Eq + PartialOrd + Ord + Hash + FromStr<Err = InvalidName> + TryFrom<String, Error = InvalidName> + Deref<Target = str> + Borrow<str> + Display + Debug);
    serialize!(Name);
    deserialize!(Name);
}

mod overrides {
    use super::*;

    implements!(Overrides: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Overrides: Clone + Debug + Default + PartialEq);

    fn fields(this: &mut Overrides) {
        let _: &mut Option<Isolation> = &mut this.isolation;
        let _: &mut Option<Duration> = &mut this.call_timeout;
        let _: &mut Option<u64> = &mut this.max_memory;
        let _: &mut BTreeMap<String, String> = &mut this.env;
        let _: &mut Value = &mut this.settings;
    }
}

mod page {
    use super::*;

    implements!(Page: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Page: Clone + Debug);
    serialize!(Page);
    deserialize!(Page);

    fn fields(this: &mut Page) {
        let _: &mut Name = &mut this.id;
        let _: &mut String = &mut this.title;
        let _: &mut bool = &mut this.start;
    }
}

mod plugin {
    use super::*;

    implements!(Plugin: Send + Sync + Unpin);
    implements!(Plugin: Clone + Debug);

    fn name(this: &Plugin) -> &str {
        Plugin::name(this)
    }

    fn info(this: &Plugin) -> &PluginInfo {
        Plugin::info(this)
    }

    fn source(this: &Plugin) -> Option<&Snapshot> {
        Plugin::source(this)
    }

    fn call(this: &Plugin, command: &str, arguments: Encoded<'_>) -> Result<Decoded, CallError> {
        Plugin::call::<Decoded>(this, command, arguments)
    }

    async fn call_async(
        this: &Plugin,
        command: &str,
        arguments: Encoded<'_>,
    ) -> Result<Decoded, CallError> {
        Plugin::call_async::<Decoded>(this, command, arguments).await
    }

    fn call_async_is_send(this: &Plugin, command: &str, arguments: Value) -> impl Send {
        Plugin::call_async::<Value>(this, command, arguments)
    }

    fn settings(this: &Plugin) -> Result<Value, CallError> {
        Plugin::settings(this)
    }

    fn set_settings(this: &Plugin, changes: Value) -> Result<(), CallError> {
        Plugin::set_settings(this, changes)
    }

    unsafe fn symbol<T>(this: &Plugin, name: &str) -> Result<Symbol<T>, CallError> {
        // SAFETY: this is never called.
        unsafe { Plugin::symbol::<T>(this, name) }
    }
}

mod plugin_info {
    use super::*;

    implements!(PluginInfo: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(PluginInfo: Clone + Debug);
    serialize!(PluginInfo);
    deserialize!(PluginInfo);

    fn fields(this: &mut PluginInfo) {
        let _: &mut Name = &mut this.name;
        let _: &mut Status = &mut this.status;
        let _: &mut Option<Digest> = &mut this.digest;
        let _: &mut Option<Digest> = &mut this.serving;
        let _: &mut u64 = &mut this.generation;
        let _: &mut Option<String> = &mut this.error;
        let _: &mut Vec<Diagnostic> = &mut this.diagnostics;
        let _: &mut String = &mut this.source;
        let _: &mut Option<u64> = &mut this.loaded_at;
        let _: &mut Option<u64> = &mut this.reload_ms;
        let _: &mut Vec<Command> = &mut this.commands;
        let _: &mut Vec<String> = &mut this.subscriptions;
        let _: &mut Metadata = &mut this.metadata;
    }
}

mod handle {
    use super::*;

    implements!(Replug: Send + Sync + Unpin);
    implements!(Replug: Clone);

    fn builder() -> Builder {
        Replug::builder()
    }

    fn ready(this: &Replug) -> Result<(), StartError> {
        Replug::ready(this)
    }

    async fn ready_async(this: &Replug) -> Result<(), StartError> {
        Replug::ready_async(this).await
    }

    fn ready_async_is_send(this: &Replug) -> impl Send {
        Replug::ready_async(this)
    }

    fn subscribe(this: &Replug) -> Events {
        Replug::subscribe(this)
    }

    fn plugins(this: &Replug) -> Vec<Plugin> {
        Replug::plugins(this)
    }

    fn plugin(this: &Replug, name: &str) -> Option<Plugin> {
        Replug::plugin(this, name)
    }

    fn call(
        this: &Replug,
        plugin: &str,
        command: &str,
        arguments: Encoded<'_>,
    ) -> Result<Decoded, CallError> {
        Replug::call::<Decoded>(this, plugin, command, arguments)
    }

    async fn call_async(
        this: &Replug,
        plugin: &str,
        command: &str,
        arguments: Encoded<'_>,
    ) -> Result<Decoded, CallError> {
        Replug::call_async::<Decoded>(this, plugin, command, arguments).await
    }

    fn call_async_is_send(
        this: &Replug,
        plugin: &str,
        command: &str,
        arguments: Value,
    ) -> impl Send {
        Replug::call_async::<Value>(this, plugin, command, arguments)
    }

    fn call_all(
        this: &Replug,
        selection: &Selection,
        command: &str,
        arguments: Encoded<'_>,
    ) -> Result<Vec<Response>, CallError> {
        Replug::call_all(this, selection, command, arguments)
    }

    async fn call_all_async(
        this: &Replug,
        selection: &Selection,
        command: &str,
        arguments: Encoded<'_>,
    ) -> Result<Vec<Response>, CallError> {
        Replug::call_all_async(this, selection, command, arguments).await
    }

    fn call_all_async_is_send(
        this: &Replug,
        selection: &Selection,
        command: &str,
        arguments: Value,
    ) -> impl Send {
        Replug::call_all_async(this, selection, command, arguments)
    }

    fn publish(this: &Replug, topic: &str, data: Encoded<'_>) -> Result<(), CallError> {
        Replug::publish(this, topic, data)
    }

    fn collect(this: &Replug, topic: &str, data: Encoded<'_>) -> Result<Vec<Response>, CallError> {
        Replug::collect(this, topic, data)
    }

    async fn collect_async(
        this: &Replug,
        topic: &str,
        data: Encoded<'_>,
    ) -> Result<Vec<Response>, CallError> {
        Replug::collect_async(this, topic, data).await
    }

    fn collect_async_is_send(this: &Replug, topic: &str, data: Value) -> impl Send {
        Replug::collect_async(this, topic, data)
    }

    fn listen(this: &Replug, topics: &str) -> Result<Messages, CallError> {
        Replug::listen(this, topics)
    }

    fn reload(this: &Replug, plugin: &str, reset_state: bool) -> Result<Plugin, CallError> {
        Replug::reload(this, plugin, reset_state)
    }

    async fn reload_async(
        this: &Replug,
        plugin: &str,
        reset_state: bool,
    ) -> Result<Plugin, CallError> {
        Replug::reload_async(this, plugin, reset_state).await
    }

    fn reload_async_is_send(this: &Replug, plugin: &str, reset_state: bool) -> impl Send {
        Replug::reload_async(this, plugin, reset_state)
    }

    fn shutdown(this: &Replug) {
        Replug::shutdown(this)
    }

    async fn shutdown_async(this: &Replug) {
        Replug::shutdown_async(this).await
    }

    fn shutdown_async_is_send(this: &Replug) -> impl Send {
        Replug::shutdown_async(this)
    }
}

mod response {
    use super::*;

    implements!(Response: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Response: Clone + Debug);
    serialize!(Response);

    fn fields(this: &mut Response) {
        let _: &mut Name = &mut this.plugin;
        let _: &mut Option<String> = &mut this.command;
        let _: &mut Result<Value, CallError> = &mut this.result;
    }
}

mod selection {
    use super::*;

    implements!(Selection: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Selection: Clone + Debug + Default);

    fn tag(this: Selection, tag: impl Into<String>) -> Selection {
        Selection::tag(this, tag)
    }

    fn name(this: Selection, glob: &str) -> Selection {
        Selection::name(this, glob)
    }

    fn command_type(this: Selection, kind: impl Into<String>) -> Selection {
        Selection::command_type(this, kind)
    }

    fn parallel(this: Selection, most: usize) -> Selection {
        Selection::parallel(this, most)
    }
}

mod setting {
    use super::*;

    implements!(Setting: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Setting: Clone + Debug + Default);
    serialize!(Setting);
    deserialize!(Setting);

    fn fields(this: &mut Setting) {
        let _: &mut String = &mut this.name;
        let _: &mut SettingKind = &mut this.kind;
        let _: &mut Option<String> = &mut this.title;
        let _: &mut Option<String> = &mut this.description;
        let _: &mut Option<Value> = &mut this.default;
        let _: &mut Vec<Value> = &mut this.choices;
        let _: &mut Option<f64> = &mut this.min;
        let _: &mut Option<f64> = &mut this.max;
        let _: &mut bool = &mut this.secret;
        let _: &mut Vec<Setting> = &mut this.settings;
    }
}

mod setting_kind {
    use super::*;

    implements!(SettingKind: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(SettingKind: Clone + Copy + Debug + Default + PartialEq + Eq);
    serialize!(SettingKind);
    deserialize!(SettingKind);

    fn variants() {
        let _: SettingKind = SettingKind::String;
        let _: SettingKind = SettingKind::Integer;
        let _: SettingKind = SettingKind::Number;
        let _: SettingKind = SettingKind::Boolean;
        let _: SettingKind = SettingKind::List;
        let _: SettingKind = SettingKind::Group;
    }
}

mod shortcut {
    use super::*;

    implements!(Shortcut: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Shortcut: Clone + Debug);
    serialize!(Shortcut);
    deserialize!(Shortcut);

    fn fields(this: &mut Shortcut) {
        let _: &mut Name = &mut this.id;
        let _: &mut String = &mut this.caption;
        let _: &mut String = &mut this.key;
        let _: &mut Option<Name> = &mut this.page;
        let _: &mut String = &mut this.command;
        let _: &mut Value = &mut this.arguments;
    }
}

mod snapshot {
    use super::*;

    implements!(Snapshot: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Snapshot: Clone + Debug);

    fn digest(this: &Snapshot) -> Digest {
        Snapshot::digest(this)
    }

    fn kind(this: &Snapshot) -> Kind {
        Snapshot::kind(this)
    }

    fn entry(this: &Snapshot) -> &str {
        Snapshot::entry(this)
    }

    fn files(this: &Snapshot) -> impl ExactSizeIterator<Item = (&str, &File)> {
        Snapshot::files(this)
    }

    fn file<'a>(this: &'a Snapshot, path: &str) -> Option<&'a File> {
        Snapshot::file(this, path)
    }

    fn origin(this: &Snapshot) -> &str {
        Snapshot::origin(this)
    }
}

mod start_error {
    use super::*;

    implements!(StartError: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(StartError: Debug + Error + Display);
}

mod status {
    use super::*;

    implements!(Status: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(Status: Clone + Copy + Debug + PartialEq + Eq + Display);
    serialize!(Status);
    deserialize!(Status);

    fn variants() {
        let _: Status = Status::Building;
        let _: Status = Status::Ready;
        let _: Status = Status::Failed;
        let _: Status = Status::Skipped;
        let _: Status = Status::Removed;
    }
}

mod symbol {
    use super::*;

    implements!(Symbol<extern "C" fn()>: Send + Sync + Unpin);
    implements!(Symbol<extern "C" fn()>: Deref<Target = extern "C" fn()>);
}

mod trusted_key {
    use super::*;

    implements!(TrustedKey: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
    implements!(TrustedKey: Clone + Debug + PartialEq + FromStr<Err = StartError>);
}

fn generate(
    dependencies: &[impl AsRef<str>],
    links: &[impl AsRef<str>],
) -> Result<String, GenerateError> {
    replug::generate(dependencies, links)
}

fn run_worker_if_asked() {
    replug::run_worker_if_asked()
}
