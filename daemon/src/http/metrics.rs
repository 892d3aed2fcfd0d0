//! `/metrics`, in Prometheus's text format.

use super::request::Request;
use crate::system::backlog;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use replug_core::{Counters, Histogram, Plugin, PluginCounters, PluginHealth, Status};
use std::fmt::{Display, Write};

#[derive(Default)]
struct Page(String);

impl Page {
    /// Each sample is what follows the family's name, and its value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let _ = writeln!(
            self.0,
            "# HELP replug_{name} {help}\n# TYPE replug_{name} {kind}"
        );
        for (labels, value) in samples {
            let _ = writeln!(self.0, "replug_{name}{labels} {value}");
        }
    }
}

fn label(name: &str, value: impl Display) -> String {
    format!("{{{}}}", pair(name, value))
}

fn pair(name: &str, value: impl Display) -> String {
    let value = value
        .to_string()
        .replace('\\', r"\\")
        .replace('"', r#"\""#)
        .replace('\n', r"\n");
    format!("{name}=\"{value}\"")
}

pub(super) async fn page(request: Request) -> impl IntoResponse {
    let replug = &request.api.replug;
    let counters = replug.counters();
    let mut page = Page::default();
    write_builds(&mut page, &counters);
    let plugins = replug.plugins();
    write_plugins(&mut page, &plugins);
    write_commands(&mut page, &plugins);
    page.family(
        "refused_requests_total",
        "counter",
        "Requests to the API that were refused for their token or their origin.",
        [(String::new(), request.api.refusals.total())],
    );
    let sources = replug.health().sources.into_iter();
    let sources =
        sources.map(|source| (label("source", source.id), u8::from(source.error.is_none())));
    page.family(
        "source_up",
        "gauge",
        "Whether a source can be read.",
        sources,
    );
    let help = "Old in-process versions that are still mapped.";
    page.family(
        "lingering_libraries",
        "gauge",
        help,
        [(String::new(), counters.lingering_libraries)],
    );
    page.family(
        "log_lines_dropped_total",
        "counter",
        "Lines that stderr or the log file did not take.",
        [(String::new(), backlog::lines_dropped())],
    );
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        page.0,
    )
}

fn write_builds(page: &mut Page, counters: &Counters) {
    let builds = [
        (label("result", "compiled"), counters.builds_compiled),
        (label("result", "cached"), counters.builds_cached),
        (label("result", "failed"), counters.builds_failed),
    ];
    page.family(
        "builds_total",
        "counter",
        "Builds that came to an end.",
        builds,
    );
    let help = "Time that cargo and rustc ran in builds that succeeded.";
    page.family(
        "compile_seconds_total",
        "counter",
        help,
        [(String::new(), counters.compile_time.as_secs_f64())],
    );
    let help = "From noticing a source to serving it.";
    page.family(
        "reload_seconds",
        "histogram",
        help,
        histogram_samples(&counters.reloads, &[]),
    );
}

/// `pairs` are its labels.
fn histogram_samples(histogram: &Histogram, pairs: &[String]) -> Vec<(String, f64)> {
    let mut samples = Vec::new();
    for (upper, count) in &histogram.buckets {
        let upper = pair("le", upper.to_string().replace("inf", "+Inf"));
        let labels = [pairs, &[upper]].concat().join(",");
        samples.push((format!("_bucket{{{labels}}}"), *count as f64));
    }
    let labels = match pairs {
        [] => String::new(),
        _ => format!("{{{}}}", pairs.join(",")),
    };
    let count = histogram.buckets.last().map_or(0, |(_, count)| *count);
    samples.push((format!("_sum{labels}"), histogram.total.as_secs_f64()));
    samples.push((format!("_count{labels}"), count as f64));
    samples
}

fn write_commands(page: &mut Page, plugins: &[Plugin]) {
    let (mut durations, mut errors) = (Vec::new(), Vec::new());
    for plugin in plugins {
        for (command, metrics) in plugin.metrics() {
            let pairs = [pair("plugin", plugin.name()), pair("command", command)];
            durations.extend(histogram_samples(&metrics.durations, &pairs));
            for (code, count) in metrics.errors {
                let code = pair("code", serde_json::json!(code).as_str().unwrap_or_default());
                errors.push((format!("{{{},{code}}}", pairs.join(",")), count));
            }
        }
    }
    let help = "From the arrival of a call, a web request or a scheduled run to its answer.";
    page.family("call_duration_seconds", "histogram", help, durations);
    page.family(
        "command_errors_total",
        "counter",
        "Those that failed, by how.",
        errors,
    );
}

fn write_plugins(page: &mut Page, plugins: &[Plugin]) {
    let statuses = [
        Status::Building,
        Status::Ready,
        Status::Failed,
        Status::Skipped,
    ]
    .map(|status| {
        let count = plugins
            .iter()
            .filter(|plugin| plugin.info().status == status)
            .count();
        (label("status", status), count)
    });
    page.family(
        "plugins",
        "gauge",
        "Plugins by the status of their newest source.",
        statuses,
    );

    let mut health = Vec::new();
    for plugin in plugins {
        for state in [PluginHealth::Ok, PluginHealth::Failing, PluginHealth::Down] {
            // A plugin's name needs no escaping.
            let labels = format!(r#"{{plugin="{}",state="{state}"}}"#, plugin.name());
            health.push((labels, u8::from(plugin.info().health == Some(state))));
        }
    }
    page.family(
        "health",
        "gauge",
        "1 for the health of the version that serves.",
        health,
    );

    let counted = Vec::from_iter(plugins.iter().map(|plugin| (plugin, plugin.counters())));
    let mut per_plugin = |name, kind, help, value: fn(&Plugin, &PluginCounters) -> u64| {
        let samples = counted
            .iter()
            .map(|(plugin, counters)| (label("plugin", plugin.name()), value(plugin, counters)));
        page.family(name, kind, help, samples);
    };
    per_plugin(
        "serving",
        "gauge",
        "Whether a version answers calls.",
        |plugin, _| {
            plugin
                .info()
                .health
                .is_some_and(|health| health != PluginHealth::Down)
                .into()
        },
    );
    per_plugin(
        "generation",
        "gauge",
        "Versions that have served.",
        |plugin, _| plugin.info().generation,
    );
    per_plugin("calls_total", "counter", "Calls.", |_, counters| {
        counters.total.calls
    });
    per_plugin(
        "call_errors_total",
        "counter",
        "Calls that failed.",
        |_, counters| counters.total.errors,
    );
    per_plugin(
        "missed_events_total",
        "counter",
        "Events dropped for a subscriber that was too far behind.",
        |_, counters| counters.missed_events,
    );
    per_plugin(
        "streams",
        "gauge",
        "Streamed responses and sockets that are open.",
        |_, counters| counters.streams,
    );
    per_plugin(
        "kept_versions",
        "gauge",
        "Replaced versions that are kept for their streams.",
        |_, counters| counters.kept_versions,
    );
    per_plugin(
        "crashes_total",
        "counter",
        "Workers that died or hung.",
        |_, counters| counters.crashes,
    );
}
