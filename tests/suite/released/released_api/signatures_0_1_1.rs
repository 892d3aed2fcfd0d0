//! Every public item that replug 0.1.1 added, in the manner of `signatures.rs`. It only has to compile.
//!
//! This file is frozen: never change it.

#![allow(dead_code, reason = "compiling is the test")]

use axum::http;
use replug::{
    Argument, BuildObserver, Builder, Call, CallCounters, CallError, Changes, Command,
    CommandMetrics, Convention, Counters, Digest, ErrorCode, Events, Executables,
    GenerationCounters, Health, Histogram, Isolation, Limits, LogLevel, LogLine, Manifest, Name,
    Overrides, Page, Plugin, PluginCounters, PluginHealth, PluginInfo, Prepared, Profile,
    Readiness, Replug, RequestId, Response, ResultBytes, Rules, Run, Schedule, Selection, Snapshot,
    SourceHealth, StartError, StartErrorKind, TrustedKey,
};
use serde_json::Value;
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// Stands for any `DeserializeOwned` type: it is not `Send`, `Sync` or `Clone`.
type Decoded = Mutex<Rc<u8>>;

mod argument {
    use super::*;

    fn fields(this: &mut Argument) {
        let _: &mut Option<Value> = &mut this.schema;
    }
}

mod build_observer {
    use super::*;

    /// It has no more than the release asked of an observer.
    struct Minimal;

    impl BuildObserver for Minimal {
        fn progress(&self, _: &Name, _: Option<&str>) {}

        fn diagnostics(&self, _: &Name, _: &str) -> bool {
            false
        }
    }

    fn as_object(this: &dyn BuildObserver) -> impl Send + Sync {
        this
    }
}

mod builder {
    use super::*;

    fn poll(this: Builder, poll: bool) -> Builder {
        Builder::poll(this, poll)
    }

    fn default_data_dir(this: &Builder) -> Result<PathBuf, StartError> {
        Builder::default_data_dir(this)
    }

    fn rules(this: Builder, rules: Rules) -> Builder {
        Builder::rules(this, rules)
    }

    fn profile(this: Builder, profile: Profile) -> Builder {
        Builder::profile(this, profile)
    }

    fn observe_builds(this: Builder, observer: impl BuildObserver + 'static) -> Builder {
        Builder::observe_builds(this, observer)
    }

    fn service_commands(this: Builder, name: Name, commands: &[&str]) -> Builder {
        Builder::service_commands(this, name, commands)
    }

    fn prepare(this: Builder) -> Result<Prepared, StartError> {
        Builder::prepare(this)
    }
}

mod call {
    use super::*;

    fn fields(this: &mut Call<'_>) {
        let _: &mut Option<Instant> = &mut this.deadline;
    }
}

mod call_counters {
    use super::*;

    implements!(CallCounters: Send + Sync + Unpin + Clone + Debug + Copy + PartialEq + Eq + Default + std::ops::AddAssign);

    fn fields(this: &mut CallCounters) {
        let _: &mut u64 = &mut this.calls;
        let _: &mut u64 = &mut this.errors;
        let _: &mut u64 = &mut this.mistakes;
    }
}

mod call_error {
    use super::*;

    fn fields(this: &CallError) -> Option<&BTreeMap<String, String>> {
        CallError::fields(this)
    }

    fn unknown_plugin(name: &str) -> CallError {
        CallError::unknown_plugin(name)
    }
}

mod changes {
    use super::*;

    implements!(Changes: Send + Sync + Unpin);

    fn changed(this: &mut Changes) -> impl Future<Output = ()> + Send {
        Changes::changed(this)
    }
}

mod command {
    use super::*;

    fn fields(this: &mut Command) {
        let _: &mut Option<Value> = &mut this.result_schema;
    }

    const ANY: &str = Command::ANY;
}

mod command_metrics {
    use super::*;

    implements!(CommandMetrics: Send + Sync + Unpin + Clone + Debug);

    fn fields(this: &mut CommandMetrics) {
        let _: &mut Histogram = &mut this.durations;
        let _: &mut BTreeMap<ErrorCode, u64> = &mut this.errors;
    }
}

mod convention {
    use super::*;

    fn variants() -> [Convention; 3] {
        [
            Convention::GrpcSocket,
            Convention::GopluginRest,
            Convention::GopluginGrpc,
        ]
    }
}

mod counters {
    use super::*;

    implements!(Counters: Send + Sync + Unpin + Clone + Debug);

    fn fields(this: &mut Counters) {
        let _: &mut u64 = &mut this.builds_compiled;
        let _: &mut u64 = &mut this.builds_cached;
        let _: &mut u64 = &mut this.builds_failed;
        let _: &mut Duration = &mut this.compile_time;
        let _: &mut Histogram = &mut this.reloads;
        let _: &mut usize = &mut this.lingering_libraries;
    }
}

mod error_code {
    use super::*;

    implements!(ErrorCode: PartialOrd + Ord);

    fn variants() -> [ErrorCode; 3] {
        [
            ErrorCode::NotFound,
            ErrorCode::Conflict,
            ErrorCode::Unprocessable,
        ]
    }
}

mod events {
    use super::*;

    fn position(this: &Events) -> Option<u64> {
        Events::position(this)
    }
}

mod executables {
    use super::*;

    fn fields(this: &mut Executables) {
        let _: &mut bool = &mut this.host_services;
        let _: &mut Duration = &mut this.start_time;
        let _: &mut Option<NonZeroUsize> = &mut this.max_calls;
        let _: &mut Option<PathBuf> = &mut this.descriptor_set;
        let _: &mut BTreeMap<String, String> = &mut this.message_types;
    }

    fn program(path: impl AsRef<Path>) -> Executables {
        Executables::program(path)
    }

    fn from_goplugin(
        config: impl AsRef<Path>,
        host: Option<&str>,
    ) -> Result<Vec<Executables>, StartError> {
        Executables::from_goplugin(config, host)
    }
}

mod generation_counters {
    use super::*;

    implements!(GenerationCounters: Send + Sync + Unpin + Clone + Debug);

    fn fields(this: &mut GenerationCounters) {
        let _: &mut u64 = &mut this.generation;
        let _: &mut CallCounters = &mut this.total;
        let _: &mut BTreeMap<String, CallCounters> = &mut this.commands;
        let _: &mut u64 = &mut this.crashes;
    }
}

mod health {
    use super::*;

    implements!(Health: Send + Sync + Unpin + Clone + Debug);

    fn fields(this: &mut Health) {
        let _: &mut Readiness = &mut this.readiness;
        let _: &mut Vec<SourceHealth> = &mut this.sources;
    }
}

mod histogram {
    use super::*;

    implements!(Histogram: Send + Sync + Unpin + Clone + Debug);

    fn fields(this: &mut Histogram) {
        let _: &mut Vec<(f64, u64)> = &mut this.buckets;
        let _: &mut Duration = &mut this.total;
    }
}

mod limits {
    use super::*;

    fn fields(this: &mut Limits) {
        let _: &mut Duration = &mut this.health_interval;
        let _: &mut Duration = &mut this.probation;
    }

    fn check_request_size(this: &Limits, bytes: u64) -> Result<(), CallError> {
        Limits::check_request_size(this, bytes)
    }
}

mod log_level {
    use super::*;

    implements!(LogLevel: Send + Sync + Unpin + Clone + Debug + Copy + PartialEq + Eq + PartialOrd + Ord);
    serialize!(LogLevel);

    /// Unlike the other enums, it may be matched exhaustively.
    fn variants(this: LogLevel) {
        match this {
            LogLevel::Error
            | LogLevel::Warn
            | LogLevel::Info
            | LogLevel::Debug
            | LogLevel::Trace => {}
        }
    }
}

mod log_line {
    use super::*;

    implements!(LogLine: Send + Sync + Unpin + Clone + Debug);
    serialize!(LogLine);

    fn fields(this: &mut LogLine) {
        let _: &mut u64 = &mut this.time;
        let _: &mut LogLevel = &mut this.level;
        let _: &mut u64 = &mut this.generation;
        let _: &mut Option<RequestId> = &mut this.request_id;
        let _: &mut String = &mut this.message;
    }
}

mod manifest {
    use super::*;

    fn read(path: impl AsRef<Path>) -> Result<Manifest, StartError> {
        Manifest::read(path)
    }
}

mod overrides {
    use super::*;

    fn fields(this: &mut Overrides) {
        let _: &mut Option<Profile> = &mut this.profile;
    }
}

mod page {
    use super::*;

    fn html(this: &Page) -> &str {
        Page::html(this)
    }
}

mod plugin {
    use super::*;

    fn name_in_source(this: &Plugin) -> Option<&str> {
        Plugin::name_in_source(this)
    }

    fn failed_source(this: &Plugin) -> Option<&Snapshot> {
        Plugin::failed_source(this)
    }

    fn stands_for(this: &Plugin) -> Option<Digest> {
        Plugin::stands_for(this)
    }

    fn health(this: &Plugin) -> Option<PluginHealth> {
        Plugin::health(this)
    }

    fn counters(this: &Plugin) -> PluginCounters {
        Plugin::counters(this)
    }

    fn metrics(this: &Plugin) -> BTreeMap<String, CommandMetrics> {
        Plugin::metrics(this)
    }

    fn schedules(this: &Plugin) -> Vec<Schedule> {
        Plugin::schedules(this)
    }

    fn log(this: &Plugin) -> Vec<LogLine> {
        Plugin::log(this)
    }

    fn with_timeout(this: &Plugin, timeout: Duration) -> Plugin {
        Plugin::with_timeout(this, timeout)
    }

    fn set_settings_json(this: &Plugin, changes: &RawValue) -> Result<(), CallError> {
        Plugin::set_settings_json(this, changes)
    }
}

mod plugin_counters {
    use super::*;

    implements!(PluginCounters: Send + Sync + Unpin + Clone + Debug);

    fn fields(this: &mut PluginCounters) {
        let _: &mut CallCounters = &mut this.total;
        let _: &mut u64 = &mut this.crashes;
        let _: &mut u64 = &mut this.missed_events;
        let _: &mut Option<GenerationCounters> = &mut this.serving;
    }
}

mod plugin_health {
    use super::*;

    implements!(PluginHealth: Send + Sync + Unpin + Clone + Debug + Copy + PartialEq + Eq + Display);
    serialize!(PluginHealth);
    deserialize!(PluginHealth);

    fn variants() -> [PluginHealth; 3] {
        [PluginHealth::Ok, PluginHealth::Failing, PluginHealth::Down]
    }
}

mod plugin_info {
    use super::*;

    fn fields(this: &mut PluginInfo) {
        let _: &mut Option<PluginHealth> = &mut this.health;
        let _: &mut Option<String> = &mut this.health_reason;
        let _: &mut Vec<String> = &mut this.routes;
        let _: &mut Vec<Schedule> = &mut this.schedules;
    }
}

mod prepared {
    use super::*;

    implements!(Prepared: Send + Unpin);

    fn is_first_start(this: &Prepared) -> bool {
        Prepared::is_first_start(this)
    }

    fn start(this: Prepared) -> Result<Replug, StartError> {
        Prepared::start(this)
    }
}

mod profile {
    use super::*;

    implements!(Profile: Send + Sync + Unpin + Clone + Debug + Copy + PartialEq + Eq + Default);

    fn variants() -> [Profile; 2] {
        [Profile::Release, Profile::Dev]
    }
}

mod readiness {
    use super::*;

    implements!(Readiness: Send + Sync + Unpin + Clone + Debug + PartialEq + Eq);

    fn variants(name: Name) -> [Readiness; 6] {
        [
            Readiness::Scanning,
            Readiness::Missing(name.clone()),
            Readiness::Unhealthy(name),
            Readiness::Unread(String::new()),
            Readiness::Stopped,
            Readiness::Ready,
        ]
    }
}

mod handle {
    use super::*;

    fn subscribe_after(this: &Replug, position: u64) -> Events {
        Replug::subscribe_after(this, position)
    }

    fn health(this: &Replug) -> Health {
        Replug::health(this)
    }

    fn changes(this: &Replug) -> Changes {
        Replug::changes(this)
    }

    fn ping_async(this: &Replug) -> impl Future<Output = bool> + Send {
        Replug::ping_async(this)
    }

    fn counters(this: &Replug) -> Counters {
        Replug::counters(this)
    }

    fn limits(this: &Replug) -> &Limits {
        Replug::limits(this)
    }

    fn longest_call_timeout(this: &Replug) -> Duration {
        Replug::longest_call_timeout(this)
    }

    fn call_json(
        this: &Replug,
        plugin: &str,
        command: &str,
        arguments: impl AsRef<[u8]> + Send + 'static,
    ) -> impl Future<Output = Result<ResultBytes, CallError>> + Send {
        Replug::call_json(this, plugin, command, arguments)
    }

    fn call_all_json(
        this: &Replug,
        selection: &Selection,
        command: &str,
        arguments: &[u8],
    ) -> impl Future<Output = Result<Vec<Response>, CallError>> + Send {
        Replug::call_all_json(this, selection, command, arguments)
    }

    fn has_routes(this: &Replug, plugin: &str) -> impl Future<Output = bool> + Send {
        Replug::has_routes(this, plugin)
    }

    fn serve_web(
        this: &Replug,
        plugin: &str,
        request: http::Request<Vec<u8>>,
    ) -> impl Future<Output = Result<http::Response<ResultBytes>, CallError>> + Send {
        Replug::serve_web(this, plugin, request)
    }

    fn publish_json(this: &Replug, topic: &str, data: &[u8]) -> Result<(), CallError> {
        Replug::publish_json(this, topic, data)
    }

    fn collect_json(
        this: &Replug,
        topic: &str,
        data: &[u8],
    ) -> impl Future<Output = Result<Vec<Response>, CallError>> + Send {
        Replug::collect_json(this, topic, data)
    }

    fn set_rules(this: &Replug, rules: Rules) {
        Replug::set_rules(this, rules)
    }

    fn rebuild(this: &Replug, plugin: &str, reset_state: bool) -> Result<Plugin, CallError> {
        Replug::rebuild(this, plugin, reset_state)
    }

    fn rebuild_async(
        this: &Replug,
        plugin: &str,
        reset_state: bool,
    ) -> impl Future<Output = Result<Plugin, CallError>> + Send {
        Replug::rebuild_async(this, plugin, reset_state)
    }

    async fn serve_web_takes_any_bytes(this: &Replug, request: http::Request<impl AsRef<[u8]>>) {
        let _ = Replug::serve_web(this, "", request).await;
    }
}

mod request_id {
    use super::*;

    implements!(RequestId: Send + Sync + Unpin + Clone + Debug + Copy + PartialEq + Eq + Display);
    serialize!(RequestId);

    fn random() -> RequestId {
        RequestId::random()
    }

    fn from_traceparent(header: &str) -> Option<RequestId> {
        RequestId::from_traceparent(header)
    }

    fn scope<F: Future>(this: RequestId, work: F) -> impl Future<Output = F::Output> {
        RequestId::scope(this, work)
    }
}

mod response {
    use super::*;

    fn result_as(this: &Response) -> Result<Decoded, CallError> {
        Response::result_as(this)
    }
}

mod result_bytes {
    use super::*;

    implements!(ResultBytes: Send + Sync + Unpin + Default + Debug + AsRef<[u8]>);

    fn into_vec(this: ResultBytes) -> Vec<u8> {
        ResultBytes::into_vec(this)
    }
}

mod rules {
    use super::*;

    implements!(Rules: Send + Sync + Unpin + Clone + Debug + Default);

    fn fields(this: &mut Rules) {
        let _: &mut Isolation = &mut this.isolation;
        let _: &mut Profile = &mut this.profile;
        let _: &mut Option<Duration> = &mut this.call_timeout;
        let _: &mut BTreeMap<Name, Overrides> = &mut this.overrides;
        let _: &mut Vec<TrustedKey> = &mut this.trusted_keys;
        let _: &mut Option<Manifest> = &mut this.manifest;
    }
}

mod run {
    use super::*;

    implements!(Run: Send + Sync + Unpin + Clone + Debug);
    serialize!(Run);
    deserialize!(Run);

    fn fields(this: &mut Run) {
        let _: &mut u64 = &mut this.time;
        let _: &mut Option<u64> = &mut this.took_ms;
        let _: &mut Option<String> = &mut this.error;
        let _: &mut Option<String> = &mut this.node;
    }
}

mod schedule {
    use super::*;

    implements!(Schedule: Send + Sync + Unpin + Clone + Debug);
    serialize!(Schedule);
    deserialize!(Schedule);

    fn fields(this: &mut Schedule) {
        let _: &mut String = &mut this.name;
        let _: &mut String = &mut this.when;
        let _: &mut bool = &mut this.fleet;
        let _: &mut Option<Run> = &mut this.last;
        let _: &mut Option<u64> = &mut this.next;
    }
}

mod source_health {
    use super::*;

    implements!(SourceHealth: Send + Sync + Unpin + Clone + Debug + Default + PartialEq);
    serialize!(SourceHealth);
    deserialize!(SourceHealth);

    fn fields(this: &mut SourceHealth) {
        let _: &mut String = &mut this.id;
        let _: &mut Option<String> = &mut this.error;
        let _: &mut Vec<String> = &mut this.notes;
        let _: &mut Option<u64> = &mut this.position;
    }
}

mod start_error {
    use super::*;

    implements!(StartError: Clone);

    fn kind(this: &StartError) -> StartErrorKind {
        StartError::kind(this)
    }
}

mod start_error_kind {
    use super::*;

    implements!(StartErrorKind: Send + Sync + Unpin + Clone + Debug + Copy + PartialEq + Eq);

    fn variants() -> [StartErrorKind; 10] {
        [
            StartErrorKind::MissingSource,
            StartErrorKind::DataDirInUse,
            StartErrorKind::DataDir,
            StartErrorKind::CacheDir,
            StartErrorKind::NoHome,
            StartErrorKind::Manifest,
            StartErrorKind::Key,
            StartErrorKind::Threads,
            StartErrorKind::RequiredPlugin,
            StartErrorKind::GopluginConfig,
        ]
    }
}

mod trusted_key {
    use super::*;

    fn read(path: impl AsRef<Path>) -> Result<TrustedKey, StartError> {
        TrustedKey::read(path)
    }
}
